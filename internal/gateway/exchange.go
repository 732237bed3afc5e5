package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/transport"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// stallWait is how long a caller may neither send nor take a byte.
const stallWait = time.Minute

// An exchange is a request and its response. It holds the status back until there is
// something to send, so that an early failure still gets its own.
type exchange struct {
	ctx     context.Context
	request *http.Request
	out     http.ResponseWriter
	control *http.ResponseController
	// header is sent in any case, and success only with status.
	header, success http.Header
	status          int
	begun           bool
}

func newExchange(w http.ResponseWriter, r *http.Request) *exchange {
	return &exchange{ctx: r.Context(), request: r, out: w, control: http.NewResponseController(w), header: w.Header(), success: http.Header{}, status: http.StatusOK}
}

// Read reads the request's body.
func (x *exchange) Read(b []byte) (int, error) {
	_ = x.control.SetReadDeadline(time.Now().Add(stallWait)) // a connection that has no deadlines still works
	n, err := x.request.Body.Read(b)
	if err != nil && err != io.EOF { // only the bare value marks the end
		return n, refusal(http.StatusBadRequest, "the body is not whole, so nothing was stored: %w", err)
	}
	// Left in force, it would cancel the request while the rest is being stored.
	_ = x.control.SetReadDeadline(time.Time{})
	return n, err
}

func (x *exchange) begin() {
	if !x.begun {
		x.begun = true
		maps.Copy(x.header, x.success)
		x.out.WriteHeader(x.status)
	}
}

func (x *exchange) Write(b []byte) (int, error) {
	x.begin()
	_ = x.control.SetWriteDeadline(time.Now().Add(stallWait)) // as in Read
	return x.out.Write(b)
}

func (x *exchange) reply(status int, value any) error {
	x.status, x.success = status, http.Header{"Content-Type": {"application/json"}}
	return cli.PrintJSON(x, value)
}

// fail breaks the connection if a success has begun, so that no caller takes a part for the whole.
func (x *exchange) fail(err error) {
	if x.begun {
		panic(http.ErrAbortHandler)
	}
	_ = x.reply(statusOf(err), map[string]string{"error": err.Error()}) // the caller has gone
}

type statusError struct {
	error
	status int
}

func refusal(status int, format string, args ...any) error {
	return statusError{fmt.Errorf(format, args...), status}
}

func statusOf(err error) int {
	switch refused, ok := errors.AsType[statusError](err); {
	case err == nil:
		return http.StatusOK
	case ok:
		return refused.status
	case errors.Is(err, client.ErrDamaged), errors.Is(err, client.ErrRollback):
		return http.StatusBadGateway
	case errors.Is(err, client.ErrUnreachable):
		return http.StatusGatewayTimeout
	case errors.Is(err, client.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, client.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, client.ErrWrongKind):
		return http.StatusConflict
	case transport.CodeOf(err) == codes.ResourceExhausted:
		return http.StatusInsufficientStorage
	}
	return http.StatusInternalServerError
}

// A parameter is a key of the query, and where its value goes.
type parameter struct {
	key  string
	into any
}

// query refuses unknown keys: with "ful=true", a sample would pass for a full audit.
func (x *exchange) query(known ...parameter) error {
	values, err := url.ParseQuery(x.request.URL.RawQuery)
	if err != nil {
		return refusal(http.StatusBadRequest, "the query: %w", err)
	}
	for key, list := range values {
		i := slices.IndexFunc(known, func(p parameter) bool { return p.key == key })
		if i < 0 {
			return refusal(http.StatusBadRequest, "this route has no parameter %.40q", key)
		}
		switch value := list[len(list)-1]; into := known[i].into.(type) {
		case *[]string:
			*into = list
		case *string:
			*into = value
		case *bool:
			*into, err = strconv.ParseBool(cmp.Or(value, "true"))
		case *uint64:
			*into, err = strconv.ParseUint(value, 10, 64)
		case *float64:
			*into, err = strconv.ParseFloat(value, 64)
		}
		if err != nil {
			return refusal(http.StatusBadRequest, "%.40q is no value for the parameter %s", list[len(list)-1], key)
		}
	}
	return nil
}

// plainWrite is query for a write. It refuses the headers that would change what the
// write means, because to ignore one could overwrite or garble a file.
func (x *exchange) plainWrite(known ...parameter) error {
	for _, name := range []string{"Content-Range", "Content-Encoding", "If-Match", "If-None-Match", "If-Unmodified-Since"} {
		if x.request.Header.Get(name) != "" {
			return refusal(http.StatusBadRequest, "the gateway does not support %s on a write", name)
		}
	}
	return x.query(known...)
}
