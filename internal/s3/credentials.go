package s3

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/holdfast-pdp/holdfast/internal/textfile"
)

// Credentials sign requests. Only temporary ones have a session token.
type Credentials struct{ AccessKeyID, SecretAccessKey, SessionToken string }

// Format keeps credentials out of whatever prints a Config.
func (Credentials) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(credentials)") }

var (
	// A setting is NAME = VALUE, as in Amazon's credentials file, a shell script or YAML.
	settingLine = regexp.MustCompile(`(?i)^(?:export +)?(?:aws_|holdfast_s3_)?([a-z_][a-z0-9_]*) *[=:] *(.*?)(?: +[#;].*)?$`)
	printable   = regexp.MustCompile(`^[!-~]+$`)
)

// ReadCredentials reads a file with the credentials of one profile. Its errors give
// the number of a line and never its text.
func ReadCredentials(path string) (Credentials, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return Credentials{}, err
	}
	var c Credentials
	fields := map[string]*string{"access_key_id": &c.AccessKeyID, "secret_access_key": &c.SecretAccessKey, "session_token": &c.SessionToken}
	profiles := 0
	for i, line := range strings.Split(text, "\n") {
		line = strings.Join(strings.FieldsFunc(line, textfile.IsBlank), " ")
		problem := ""
		switch match := settingLine.FindStringSubmatch(line); {
		case line == "" || line[0] == '#' || line[0] == ';':
		case line[0] == '[':
			if profiles++; profiles > 1 {
				problem = "a second profile begins; give the server a file with only its own"
			}
		case match == nil:
			problem = "expected NAME = VALUE, as in 'aws_access_key_id = ...'"
		case fields[strings.ToLower(match[1])] != nil: // others, such as a region, are for other programs
			problem = assign(fields[strings.ToLower(match[1])], match[2])
		}
		if problem != "" {
			return Credentials{}, fmt.Errorf("%s, line %d: %s", path, i+1, problem)
		}
	}
	if c.AccessKeyID == "" || c.SecretAccessKey == "" {
		return Credentials{}, fmt.Errorf("%s needs the lines 'aws_access_key_id = ...' and 'aws_secret_access_key = ...'", path)
	}
	return c, nil
}

func assign(field *string, value string) (problem string) {
	if n := len(value); n >= 2 && value[0] == value[n-1] && (value[0] == '"' || value[0] == '\'') {
		value = strings.TrimSpace(value[1 : n-1])
	}
	switch {
	case *field != "":
		return "this setting is given twice"
	case value != "" && !printable.MatchString(value):
		return "the value has a space or a character that no key has; copy it again"
	}
	*field = value
	return ""
}
