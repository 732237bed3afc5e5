package cli

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/holdfast-pdp/holdfast/internal/textfile"
)

const dirFlag = "dir"

// NoDir is the annotation of a command that works without --dir.
const NoDir = "no-dir"

// DirFlag adds --dir to a program, with the platform's state folder as the default.
func DirFlag(root *cobra.Command, dir *string, usage string) {
	root.PersistentFlags().StringVar(dir, dirFlag, stateDir(root.Name()), usage)
	_ = root.MarkPersistentFlagDirname(dirFlag) // the flag exists
}

// stateDir returns "" if there is no home, and then --dir is required.
func stateDir(program string) string {
	base, err := os.UserConfigDir()
	if runtime.GOOS != "windows" && runtime.GOOS != "darwin" {
		if base, err = os.Getenv("XDG_STATE_HOME"), nil; !filepath.IsAbs(base) {
			base, err = os.UserHomeDir()
			base = filepath.Join(base, ".local", "state")
		}
	}
	if err != nil {
		return ""
	}
	return filepath.Join(base, "holdfast", program)
}

// A Secret is a setting that may also come from a file, which other users of the
// machine can't read as they can a command line.
type Secret struct{ name, value, file string }

// Register adds --NAME and --NAME-file.
func (s *Secret) Register(flags *pflag.FlagSet, name, usage string) {
	s.name = name
	flags.StringVar(&s.value, name, "", usage)
	flags.StringVar(&s.file, name+"-file", "", "read the "+strings.ReplaceAll(name, "-", " ")+" from this `FILE`")
}

// Read returns the secret, or "" if none was given.
func (s *Secret) Read() (string, error) {
	if s.file == "" {
		return strings.TrimFunc(s.value, textfile.IsBlank), nil
	}
	if s.value != "" {
		return "", Usagef("give --%s or --%[1]s-file, not both", s.name)
	}
	text, err := textfile.Read(s.file)
	if text = strings.TrimFunc(text, textfile.IsBlank); text == "" && err == nil {
		err = errors.New(s.file + " is empty; it should hold the " + s.name)
	}
	return text, err
}

// A Size is a flag's number of bytes. K and KiB are 1,024 bytes, and KB is 1,000.
type Size int64

// Set implements pflag.Value.
func (s *Size) Set(text string) error {
	if text = strings.ToUpper(strings.TrimSpace(text)); strings.TrimRight(text, "KMGTP") != text {
		text += "iB"
	}
	n, err := humanize.ParseBytes(text)
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") {
		return errors.New("write a number of bytes, as in 4096, 128KiB or 2G")
	}
	*s = Size(n)
	return nil
}

func (s *Size) String() string {
	if *s == 0 {
		return "0"
	}
	return Bytes(uint64(*s))
}

// Type implements pflag.Value.
func (*Size) Type() string { return "size" }

// A Duration is a flag's length of time, which may also be in days or weeks.
type Duration time.Duration

const day = 24 * time.Hour

// Set implements pflag.Value.
func (d *Duration) Set(text string) error {
	text = strings.ToLower(strings.ReplaceAll(text, " ", ""))
	hours := int64(1)
	for unit, n := range map[string]int64{"d": 24, "w": 7 * 24} {
		if number, ok := strings.CutSuffix(text, unit); ok && strings.Trim(number, "0123456789.") == "" {
			text, hours = number+"h", n
		}
	}
	parsed, err := time.ParseDuration(text)
	if err != nil || parsed < 0 || int64(parsed) > math.MaxInt64/hours {
		return errors.New("write a length of time, as in 90s, 15m, 12h, 30d or 2w")
	}
	*d = Duration(int64(parsed) * hours)
	return nil
}

func (d *Duration) String() string {
	switch length := time.Duration(*d); {
	case length == 0:
		return "0"
	case length%day == 0:
		return strconv.Itoa(int(length/day)) + "d"
	default:
		return length.String()
	}
}

// Type implements pflag.Value.
func (*Duration) Type() string { return "duration" }
