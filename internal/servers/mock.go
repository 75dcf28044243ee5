package servers

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
)

// NewMock starts a stand-in for a proxy or a hosted server, in front of the server
// at addr, and returns its address. Intercept sees each command, with its name in
// lower case. It may change the arguments, or return a reply in RESP to send instead.
func NewMock(tb TB, addr string, intercept func(args []string) (reply string)) string {
	tb.Helper()
	listener := listen(tb)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go mock(client, addr, intercept)
		}
	}()
	return listener.Addr().String()
}

// mock keeps the replies in order by having the server echo a marker in the place
// of each command that is intercepted.
func mock(client net.Conn, addr string, intercept func([]string) string) {
	defer func() { _ = client.Close() }()
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	const marker = "\x00intercepted"
	replies := make(chan string, 1<<12)
	go func() {
		defer func() { _ = server.Close() }()
		for from := bufio.NewReader(client); ; {
			args, err := readCommand(from)
			if err != nil {
				return
			}
			args[0] = strings.ToLower(args[0])
			if reply := intercept(args); reply != "" {
				replies <- reply
				args = []string{"echo", marker}
			}
			text := fmt.Appendf(nil, "*%d\r\n", len(args))
			for _, arg := range args {
				text = fmt.Appendf(text, "$%d\r\n%s\r\n", len(arg), arg)
			}
			if _, err := server.Write(text); err != nil {
				return
			}
		}
	}()
	for from := bufio.NewReader(server); ; {
		line, err := from.ReadString('\n')
		if size, isBulk := sizeIn(line, "$"); isBulk {
			var body string
			if body, err = readBulk(from, size); body == marker {
				line = <-replies
			} else {
				line += body + "\r\n"
			}
		}
		if _, writeErr := io.WriteString(client, line); err != nil || writeErr != nil {
			return
		}
	}
}

func sizeIn(line, kind string) (size int, ok bool) {
	size, err := strconv.Atoi(strings.TrimSpace(strings.TrimPrefix(line, kind)))
	return max(size, 0), strings.HasPrefix(line, kind) && err == nil && size >= 0
}

func readBulk(from *bufio.Reader, size int) (string, error) {
	body := make([]byte, size+2)
	_, err := io.ReadFull(from, body)
	return string(body[:size]), err
}

func readCommand(from *bufio.Reader) (args []string, err error) {
	line, err := from.ReadString('\n')
	for n, _ := sizeIn(line, "*"); len(args) < max(n, 1) && err == nil; {
		line, _ := from.ReadString('\n') // the next read fails too
		size, _ := sizeIn(line, "$")
		var arg string
		arg, err = readBulk(from, size)
		args = append(args, arg)
	}
	return args, err
}
