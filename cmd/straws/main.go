// Command straws shows the library at work, and looks into a Redis that it uses.
// Run "straws --help" for the commands.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

const usage = `usage: straws COMMAND [flags]

  demo               run a small fleet under cache-aside and under straws, and compare
  inspect KEY        show the entry of one key
  doctor             look for the causes of stampedes that no lock cures
  delete KEY...      invalidate keys in the whole fleet
  delete-tag TAG...  invalidate every value with one of the tags
  reset              invalidate a whole namespace; it asks first

"straws COMMAND --help" lists a command's flags.
`

// report is a command's result. It is printed as text, or as JSON.
type report interface {
	text() string
}

// command declares its flags, and returns what to run once they are parsed.
type command struct {
	operands []string
	declare  func(*flag.FlagSet) action
}

type action func(ctx context.Context, operands []string, progress io.Writer) (report, error)

var commands = map[string]command{
	"demo":    {nil, declareDemo},
	"inspect": {[]string{"KEY"}, declareInspect},
	"doctor":  {nil, declareDoctor},

	"delete":     {[]string{"KEY..."}, declareDelete(false)},
	"delete-tag": {[]string{"TAG..."}, declareDelete(true)},
	"reset":      {nil, declareReset},
}

// usageError is a mistake on the command line.
type usageError string

func (e usageError) Error() string { return string(e) }

type silence struct{}

func (silence) Printf(context.Context, string, ...any) {}

func main() {
	redis.SetLogger(silence{}) // its failures come back as errors too
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	status := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

// run returns the exit status: 1 after a failure, and 2 after a usageError.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	output, err := dispatch(ctx, args, stderr)
	if err == nil {
		_, err = io.WriteString(stdout, output)
	}
	if err == nil {
		return 0
	}
	_, _ = fmt.Fprintln(stderr, "straws:", printable(strings.TrimPrefix(err.Error(), "straws: ")))
	if errors.As(err, new(usageError)) {
		_, _ = fmt.Fprint(stderr, "\n", usage)
		return 2
	}
	return 1
}

// dispatch never repeats an argument in an error: it may be a misplaced URL.
func dispatch(ctx context.Context, args []string, progress io.Writer) (output string, err error) {
	if len(args) == 0 {
		return "", usageError("no command given")
	}
	if name := strings.TrimLeft(args[0], "-"); name == "help" || name == "h" {
		return usage, nil
	}
	cmd, known := commands[args[0]]
	if !known {
		return "", usageError("the first argument is not a command")
	}
	flags := flag.NewFlagSet(args[0], flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	asJSON := flags.Bool("json", false, "print JSON in place of text")
	act := cmd.declare(flags)
	synopsis := strings.Join(append([]string{"straws", args[0], "[flags]"}, cmd.operands...), " ")

	takesMany := strings.HasSuffix(synopsis, "...")
	operands, err := parse(flags, args[1:])
	switch {
	case errors.Is(err, flag.ErrHelp):
		return help(synopsis, flags), nil
	case err != nil && !strings.Contains(err.Error(), "@"):
		return "", usageError(err.Error())
	case err != nil || len(operands) < len(cmd.operands) || len(operands) > len(cmd.operands) && !takesMany:
		return "", usageError("expected: " + synopsis)
	case takesMany && slices.ContainsFunc(operands, looksLikeRedisURL):
		return "", usageError("a Redis URL goes after --redis")
	}
	result, err := act(ctx, operands, progress)
	switch {
	case ctx.Err() != nil:
		return "", errors.New("interrupted")
	case err != nil:
		return "", err
	case *asJSON:
		return toJSON(result, "  ") + "\n", nil
	}
	return result.text(), nil
}

func looksLikeRedisURL(operand string) bool {
	return strings.HasPrefix(operand, "redis://") || strings.HasPrefix(operand, "rediss://")
}

// parse allows flags after operands too. An operand that starts with a dash
// follows "--".
func parse(flags *flag.FlagSet, args []string) (operands []string, err error) {
	for {
		if err := flags.Parse(args); err != nil || flags.NArg() == 0 {
			return operands, err
		}
		operands = append(operands, flags.Arg(0))
		args = flags.Args()[1:]
	}
}

func help(synopsis string, flags *flag.FlagSet) string {
	var rows []string
	flags.VisitAll(func(f *flag.Flag) {
		value, text := flag.UnquoteUsage(f)
		if f.DefValue != "" && f.DefValue != "false" && f.DefValue != "0s" {
			text += " (default " + f.DefValue + ")"
		}
		rows = append(rows, "  --"+f.Name+" "+value+"\t"+text)
	})
	return "usage: " + synopsis + "\n\n" + table(rows...)
}
