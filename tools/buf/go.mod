module github.com/holdfast-pdp/holdfast/tools/buf

go 1.26.8
