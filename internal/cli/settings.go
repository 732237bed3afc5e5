package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/holdfast-pdp/holdfast/internal/textfile"
)

const configFlag = "config"

func variableOf(flag string) string {
	return "HOLDFAST_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

const argumentMark = "argument"

// MarkArguments keeps variables and the settings file away from the flags of these names, in all
// commands. They say what one command is to act on, and HOLDFAST_VERSION may well be set for another reason.
func MarkArguments(root *cobra.Command, names ...string) {
	forEach(root, func(cmd *cobra.Command) {
		for _, name := range names {
			_ = cmd.Flags().SetAnnotation(name, argumentMark, []string{}) // most commands lack the flag
		}
	})
}

func isSetting(f *pflag.Flag) bool {
	_, argument := f.Annotations[argumentMark]
	return !argument && f.Name != "help"
}

// A setting is a flag's values from outside the command line.
type setting struct {
	origin string
	values []string
}

// ApplySettings gives each flag that was not passed the value of its variable, or
// else that of its key in the YAML file.
func ApplySettings(cmd *cobra.Command) error {
	flags := cmd.Flags()
	if config := flags.Lookup(configFlag); config == nil || cmd.Name() == cobra.ShellCompRequestCmd {
		return nil
	} else if err := apply(config, nil); err != nil {
		return err
	}
	var file map[string]setting
	var err error
	if path := flags.Lookup(configFlag).Value.String(); path != "" {
		file, err = readConfig(path, cmd.Root())
	}
	flags.VisitAll(func(f *pflag.Flag) {
		if err == nil && isSetting(f) {
			err = apply(f, file)
		}
	})
	return err
}

func apply(f *pflag.Flag, file map[string]setting) error {
	s := file[f.Name]
	if value := strings.TrimSpace(os.Getenv(variableOf(f.Name))); value != "" {
		s = setting{variableOf(f.Name), []string{value}}
	}
	if f.Changed || len(s.values) == 0 {
		return nil
	}
	if list, ok := f.Value.(interface{ SetList([]string) }); ok {
		list.SetList(s.values)
		f.Changed = true
		return nil
	}
	if _, isList := f.Value.(pflag.SliceValue); len(s.values) > 1 && !isList {
		return fmt.Errorf("%s takes one value, not a list", s.origin)
	}
	for _, value := range s.values {
		if f.Value.Type() == "bool" {
			value = spellBool(value)
		}
		if err := f.Value.Set(value); err != nil {
			return fmt.Errorf("%s: %.80q is not a valid %s: %w", s.origin, value, f.Value.Type(), err)
		}
	}
	f.Changed = true
	return nil
}

func spellBool(value string) string {
	switch value = strings.ToLower(value); value {
	case "yes", "y", "on":
		return "true"
	case "no", "n", "off":
		return "false"
	}
	return value
}

// readConfig reads a file that may serve all of a program's commands.
func readConfig(path string, root *cobra.Command) (map[string]setting, error) {
	mapping, err := readMapping(path)
	if err != nil {
		return nil, err
	}
	known := map[string]bool{}
	forEach(root, func(cmd *cobra.Command) {
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) { known[f.Name] = known[f.Name] || f.Name != configFlag && isSetting(f) })
	})
	settings := map[string]setting{}
	for i := 0; i+1 < len(mapping); i += 2 {
		key := strings.ReplaceAll(strings.ToLower(strings.TrimSpace(mapping[i].Value)), "_", "-")
		s := setting{origin: fmt.Sprintf("%s, line %d: the key %.40q", path, mapping[i].Line, mapping[i].Value)}
		if _, twice := settings[key]; twice {
			return nil, fmt.Errorf("%s is given twice", s.origin)
		} else if setting, flag := known[key]; !flag {
			return nil, fmt.Errorf("%s is unknown; the keys are the names of %s's flags", s.origin, root.Name())
		} else if !setting {
			return nil, fmt.Errorf("%s is no setting; give --%s on the command line", s.origin, key)
		}
		if s.values, err = scalars(mapping[i+1], true); err != nil {
			return nil, fmt.Errorf("%s %w", s.origin, err)
		}
		settings[key] = s
	}
	return settings, nil
}

// readMapping returns the keys and values of a YAML file in turn.
func readMapping(path string) ([]*yaml.Node, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	// YAML refuses a tab on a line that is otherwise empty, and reads a no-break space as text.
	lines := strings.Split(strings.ReplaceAll(text, ":\u00a0", ": "), "\n")
	for i := range lines {
		lines[i] = strings.TrimRight(lines[i], " \t\u00a0")
	}
	var mapping []*yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(strings.Join(lines, "\n"))); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return mapping, nil
		case err != nil:
			return nil, fmt.Errorf("%s: %w", path, err)
		case document.Content[0].Tag == "!!null":
		case document.Content[0].Kind != yaml.MappingNode:
			return nil, fmt.Errorf("%s, line %d: expected lines of the form 'key: value'", path, document.Content[0].Line)
		default:
			mapping = append(mapping, document.Content[0].Content...)
		}
	}
}

func scalars(node *yaml.Node, listAllowed bool) (values []string, _ error) {
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	switch {
	case node.Tag == "!!null":
		return nil, nil
	case node.Kind == yaml.ScalarNode:
		return []string{strings.TrimSpace(node.Value)}, nil
	case node.Kind != yaml.SequenceNode || !listAllowed:
		return nil, errors.New("needs a plain value")
	}
	for _, element := range node.Content {
		value, err := scalars(element, false)
		if err != nil {
			return nil, err
		}
		values = append(values, value...)
	}
	return values, nil
}
