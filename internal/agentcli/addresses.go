package agentcli

import "strings"

// An addressList is a flag that may be repeated, or be a list in the settings file. It holds
// the addresses with commas between them, the preferred one first.
type addressList string

func (l *addressList) String() string { return string(*l) }

func (l *addressList) Type() string { return "strings" }

// Set puts a later flag first, because scripts rely on the last --css to choose the server.
func (l *addressList) Set(value string) error {
	if *l != "" && value != "" {
		value += "," + string(*l)
	}
	*l = addressList(value)
	return nil
}

// SetList takes the list of a settings file, in its order.
func (l *addressList) SetList(values []string) { *l = addressList(strings.Join(values, ",")) }
