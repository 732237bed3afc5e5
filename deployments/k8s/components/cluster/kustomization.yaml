apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [etcd.yaml, certificates.yaml]
patches:
  - path: css.yaml
configMapGenerator:
  - name: holdfast
    behavior: merge
    literals:
      - HOLDFAST_SHARDS=3+2
      - HOLDFAST_CSS=css-0.css:7401,css-1.css:7401,css-2.css:7401
