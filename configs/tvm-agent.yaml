# Settings for 'tvm-agent --config FILE'. Each key is the name of a flag, which --help explains.
# A line of the form "#key: value" is an example: remove the # to use it.

# The keys and the pinned versions are here.
dir: /var/lib/holdfast-agent

# For 'enroll', which remembers them. Later they replace what it remembered.
#kmc: kmc.example:7400
#css: store.example:7401    # for a cluster, several: [n1.example:7401, n2.example:7401]

# A sample notices with this confidence that this share of the blocks is lost.
#confidence: 0.999
#loss: 0.01

# For 'put'.
#exclude: ["*.tmp", ".cache/"]

# For 'watch': an audit every ten minutes, and every block within thirty days.
#every: 10m
#period: 30d

# For 'watch': serves the status page, /metrics, /healthz and /readyz.
#http-listen: 127.0.0.1:7403
#log-level: warn
#log-format: json
