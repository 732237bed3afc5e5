//go:build unix

package test

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
)

var addInterface = flag.Bool("add-interface", false, "write what is new since the release to the lists in testdata/unreleased")

func TestTheInterfaceOnlyGrows(t *testing.T) {
	t.Parallel()
	requireGrowth(t, "interface.txt", slices.Concat(goNames(t), flagsOf(t, "kmc"), flagsOf(t, "css"), flagsOf(t, "tvm-agent")))
}

// requireGrowth compares now with two lists. What the released one has must stay. What has
// been added since is in a list of its own, so that nothing is exported by accident.
func requireGrowth(t *testing.T, list string, now []string) {
	released := readList(filepath.Join("testdata", "released", list))
	for _, line := range released {
		if !slices.Contains(now, line) {
			t.Errorf("this was released, and has gone: %s", line)
		}
	}
	added := slices.Compact(slices.Sorted(slices.Values(now)))
	added = slices.DeleteFunc(added, func(line string) bool { return slices.Contains(released, line) })
	path := filepath.Join("testdata", "unreleased", list)
	if *addInterface && !t.Failed() {
		Check(t, os.WriteFile(path, []byte(strings.Join(added, "\n")+"\n"), 0o644))
		return
	}
	listed := readList(path)
	for _, line := range added {
		if !slices.Contains(listed, line) {
			t.Errorf("this is new; if we are to support it for good, run this test with -add-interface: %s", line)
		}
	}
}

func readList(path string) []string {
	return strings.FieldsFunc(string(Must(os.ReadFile(path))), func(r rune) bool { return r == '\n' })
}

var (
	subcommand = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) +[A-Z]`)
	flagName   = regexp.MustCompile(`(?m)^  (?:-\w,|   ) (--[a-z0-9-]+)`)
)

// flagsOf lists a command, the flags that it does not inherit, and the same of its subcommands.
func flagsOf(t *testing.T, command ...string) []string {
	help, name := runIn(t, bin, filepath.Join(bin, command[0]), append(command[1:len(command):len(command)], "--help")...), strings.Join(command, " ")
	help, _, _ = strings.Cut(help[strings.LastIndex(help, "\nUsage:\n"):], "Global Flags:")
	lines := []string{name}
	for _, match := range flagName.FindAllStringSubmatch(help, -1) {
		if match[1] != "--help" {
			lines = append(lines, name+" "+match[1])
		}
	}
	_, list, _ := strings.Cut(help, "Available Commands:")
	for _, match := range subcommand.FindAllStringSubmatch(list, -1) {
		if match[1] != "help" && match[1] != "completion" {
			lines = append(lines, flagsOf(t, append(slices.Clip(command), match[1])...)...)
		}
	}
	return lines
}

// goNames lists what pkg/ exports, with its types.
func goNames(t *testing.T) (lines []string) {
	exports := map[string]string{}
	for line := range strings.Lines(runIn(t, "..", "go", "list", "-trimpath", "-export", "-f", "{{.ImportPath}} {{.Export}}", "./pkg/...")) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for path := range exports {
		pkg := Must(packages.Import(path))
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				lines = append(lines, describe(pkg.Name()+"."+name, object)...)
			}
		}
	}
	return lines
}

func describe(name string, object types.Object) []string {
	named, _ := object.Type().(*types.Named)
	if _, isType := object.(*types.TypeName); !isType || named == nil {
		return []string{name + " " + typeText(object.Type())}
	}
	lines := []string{name + " " + typeText(named.Underlying())}
	if fields, ok := named.Underlying().(*types.Struct); ok {
		lines[0] = name + " struct"
		for field := range fields.Fields() {
			if field.Exported() {
				lines = append(lines, fmt.Sprint(name, ".", field.Name(), " ", typeText(field.Type())))
			}
		}
	}
	for method := range named.Methods() {
		if method.Exported() {
			lines = append(lines, describe(name+"."+method.Name(), method)...)
		}
	}
	return lines
}

// typeText leaves out the names of a function's parameters, which may change.
func typeText(of types.Type) string {
	if f, ok := of.(*types.Signature); ok {
		unnamed := func(list *types.Tuple) *types.Tuple {
			var vars []*types.Var
			for v := range list.Variables() {
				vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
			}
			return types.NewTuple(vars...)
		}
		of = types.NewSignatureType(nil, nil, nil, unnamed(f.Params()), unnamed(f.Results()), f.Variadic())
	}
	return types.TypeString(of, (*types.Package).Name)
}
