package agentcli

import "strings"

// An addressList is a flag that can be given several times, or as a list in the settings
// file. It joins the values with commas, which is how the client takes them.
type addressList string

func (l *addressList) String() string { return string(*l) }

func (l *addressList) Type() string { return "strings" }

func (l *addressList) Set(value string) error { return l.Append(value) }

func (l *addressList) Append(value string) error {
	if *l != "" && value != "" {
		*l += ","
	}
	*l += addressList(value)
	return nil
}

func (l *addressList) Replace(values []string) error {
	*l = addressList(strings.Join(values, ","))
	return nil
}

func (l *addressList) GetSlice() []string {
	return strings.FieldsFunc(string(*l), func(r rune) bool { return r == ',' })
}
