package strawsgin_test

import (
	"errors"
	"fmt"
	"html/template"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawsgin"
	"github.com/drawstraws/straws/strawshttp"
)

var errOops = errors.New("oops")

func init() { gin.SetMode(gin.ReleaseMode) }

// site is an engine on a real server.
type site struct {
	*testing.T
	*gin.Engine
	server *httptest.Server
	client *straws.Client
	cache  gin.HandlerFunc
}

func newSite(t *testing.T) *site {
	client, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{}), Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	s := &site{T: t, Engine: gin.New(), client: client}
	s.cache = strawsgin.Middleware(strawshttp.Config{Options: straws.Options{Client: client, Tags: []string{"all"}}})
	s.Use(gin.RecoveryWithWriter(io.Discard))
	s.server = httptest.NewServer(s.Engine)
	t.Cleanup(s.server.Close)
	s.server.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return s
}

// ask returns the status, the body and the other headers of a response, and its Cache-Status.
func (s *site) ask(method, path, user string) (answer, cacheStatus string) {
	s.Helper()
	r, _ := http.NewRequestWithContext(s.Context(), method, s.server.URL+path, nil) // the URL is valid
	r.Header.Set("X-Api-Key", user)
	response, err := s.server.Client().Do(r)
	if err != nil {
		s.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		s.Fatal(err)
	}
	cacheStatus = response.Header.Get("Cache-Status")
	for _, name := range []string{"Age", "Cache-Status", "Date", "Content-Length"} {
		response.Header.Del(name)
	}
	return fmt.Sprintf("%d %s %v", response.StatusCode, body, response.Header), cacheStatus
}

func (s *site) expect(path, user, wantStart, wantStatus string) {
	s.Helper()
	if answer, status := s.ask(http.MethodGet, path, user); !strings.HasPrefix(answer, wantStart) || !strings.HasSuffix(status, wantStatus) {
		s.Errorf("%s for %s: got %s (%s), want %s (%s)", path, user, answer, status, wantStart, wantStatus)
	}
}

func greet(c *gin.Context) { c.String(http.StatusOK, "for %s", c.GetHeader("X-Api-Key")) }

func TestOnlyMarkedRoutesAreShared(t *testing.T) {
	s := newSite(t)
	s.Use(s.cache)
	s.GET("/me", greet)
	s.GET("/route", strawsgin.Shared, greet)
	s.Group("/group", strawsgin.Shared).GET("/page", greet)
	s.GET("/header", func(c *gin.Context) { c.Header("Cache-Control", "public") }, greet)
	s.GET("/aged", func(c *gin.Context) { _ = straws.SetAges(c.Request.Context(), straws.Ages{MaxAge: time.Hour}) }, greet)
	for _, path := range []string{"/route", "/group/page", "/header", "/aged"} {
		s.expect(path, "alice", "200 for alice map", "stored")
		s.expect(path, "bob", "200 for alice map", "hit")
	}
	for _, user := range []string{"alice", "bob"} {
		s.expect("/me", user, "200 for "+user, "unmarked")
	}
}

func TestHalfAPageIsNotStored(t *testing.T) {
	page := template.Must(template.New("page").Parse("half{{call .}}"))
	for name, half := range map[string]gin.HandlerFunc{
		"a panic": func(c *gin.Context) { c.String(http.StatusOK, "half"); panic("once") },
		"a late status": func(c *gin.Context) {
			c.String(http.StatusOK, "half")
			c.AbortWithStatus(http.StatusInternalServerError)
		},
		"a template": func(c *gin.Context) { c.HTML(http.StatusOK, "page", func() (string, error) { return "", errOops }) },
	} {
		t.Run(name, func(t *testing.T) {
			var runs atomic.Int64
			s := newSite(t)
			s.SetHTMLTemplate(page)
			s.GET("/", s.cache, strawsgin.Shared, func(c *gin.Context) {
				if runs.Add(1) == 1 {
					half(c)
					return
				}
				c.String(http.StatusOK, "whole")
			})
			s.expect("/", "", "200 half", "")
			s.expect("/", "", "200 whole", "stored")
		})
	}
}

func TestAnOldPageStandsInForOneThatFailsHalfway(t *testing.T) {
	s := newSite(t)
	s.GET("/", s.cache, strawsgin.Shared, greet, func(c *gin.Context) {
		if c.GetHeader("X-Api-Key") == "bob" {
			c.AbortWithStatus(http.StatusInternalServerError)
		}
	})
	s.expect("/", "alice", "200 for alice", "stored")
	if err := s.client.MarkTagStale(t.Context(), "all"); err != nil {
		t.Fatal(err)
	}
	s.expect("/", "bob", "200 for alice", "")
}

func TestAPageIsConfirmedByAStatusWithNoBody(t *testing.T) {
	s := newSite(t)
	s.GET("/", s.cache, strawsgin.Shared, func(c *gin.Context) {
		c.Header("Etag", `"1"`)
		http.ServeContent(c.Writer, c.Request, "a.txt", time.Time{}, strings.NewReader("file"))
	})
	s.expect("/", "", "200 file", "stored")
	if err := s.client.MarkTagStale(t.Context(), "all"); err != nil {
		t.Fatal(err)
	}
	s.expect("/", "", "200 file", "fwd-status=304; stored")
}

func TestOnlyAChangeThatIsAcceptedRemovesAPage(t *testing.T) {
	s := newSite(t)
	s.Use(s.cache)
	s.GET("/", strawsgin.Shared, greet)
	s.PUT("/", func(c *gin.Context) { c.Status(http.StatusForbidden) })
	s.POST("/", func(c *gin.Context) { c.Status(http.StatusNoContent) })
	s.expect("/", "alice", "200 for alice", "stored")
	s.ask(http.MethodPut, "/", "")
	s.ask(http.MethodDelete, "/", "") // it has no route
	s.expect("/", "bob", "200 for alice", "hit")
	s.ask(http.MethodPost, "/", "")
	s.expect("/", "bob", "200 for bob", "stored")
}

var routes = map[string]gin.HandlerFunc{
	"/json":    func(c *gin.Context) { c.JSON(http.StatusOK, gin.H{"n": 1}) },
	"/empty":   func(c *gin.Context) { c.Status(http.StatusNoContent) },
	"/missing": func(c *gin.Context) { c.Status(http.StatusNotFound) },
	"/silent":  func(*gin.Context) {},
	"/moved":   func(c *gin.Context) { c.Redirect(http.StatusMovedPermanently, "/json") },
	"/refused": func(c *gin.Context) { c.AbortWithStatus(http.StatusUnauthorized) },
	"/error":   func(c *gin.Context) { _ = c.Error(errOops) },
	"/aborted": func(c *gin.Context) { _ = c.AbortWithError(http.StatusBadGateway, errOops) },
	"/panic":   func(c *gin.Context) { c.Status(http.StatusCreated); panic("oops") },
	"/statuses": func(c *gin.Context) {
		c.Status(http.StatusTeapot)
		c.Header("X-Later", "1")
		c.String(http.StatusOK, "text")
	},
	"/size": func(c *gin.Context) {
		before := fmt.Sprint(c.Writer.Written(), c.Writer.Size())
		_, _ = c.Writer.WriteString(before)
		_, _ = fmt.Fprint(c.Writer, c.Writer.Written(), c.Writer.Size(), c.Writer.Status())
	},
	"/stream": func(c *gin.Context) { c.Stream(func(io.Writer) bool { c.SSEvent("tick", 1); return false }) },
	"/hijacked": func(c *gin.Context) {
		if conn, _, err := c.Writer.Hijack(); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.0 200 OK\r\n\r\nhijacked")
			_ = conn.Close()
		}
	},
}

// rendersErrors is outer middleware that makes a response for a handler which has only reported an error.
func rendersErrors(c *gin.Context) {
	c.Next()
	if len(c.Errors) > 0 && !c.Writer.Written() {
		c.String(http.StatusInternalServerError, "%v, and the context has %v", c.Errors.Last(), c.Request.Context().Err())
	}
	if c.FullPath() == "/missing" && !c.Writer.Written() {
		c.String(http.StatusNotFound, "no such thing")
	}
}

func TestAResponseIsTheSameWithTheCacheAsWithout(t *testing.T) {
	for _, marked := range []bool{false, true} {
		plain, cached := newSite(t), newSite(t)
		plain.Use(rendersErrors)
		cached.Use(rendersErrors, cached.cache)
		if marked {
			cached.Use(strawsgin.Shared)
		}
		paths := []string{"/no-such-route"}
		for path, route := range routes {
			plain.Any(path, route)
			cached.Any(path, route)
			paths = append(paths, path)
		}
		for _, path := range paths {
			for _, method := range []string{http.MethodGet, http.MethodGet, http.MethodGet, http.MethodPost} {
				want, _ := plain.ask(method, path, "")
				if got, status := cached.ask(method, path, ""); got != want {
					t.Errorf("%s %s, marked: %v (%s)\n got %s\nwant %s", method, path, marked, status, got, want)
				}
			}
		}
	}
}
