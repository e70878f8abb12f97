// groupcache behind the least HTTP that an app in another language would need, for the benchmarks to measure.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/golang/groupcache"
)

func main() {
	listen := flag.String("listen", "", "the address for apps and peers")
	origin := flag.String("origin", "", "the URL that keys are loaded from")
	capacity := flag.Int64("bytes", 0, "what it may hold; with 0, every read of another's key makes the hop")
	flag.Parse()

	// The default keeps two idle connections to a peer, and would dial for most hops.
	transport := &http.Transport{MaxIdleConnsPerHost: 1024, DisableCompression: true}
	peers := groupcache.NewHTTPPoolOpts("http://"+*listen, nil)
	peers.Transport = func(context.Context) http.RoundTripper { return transport }
	group := groupcache.NewGroup("default", *capacity, loadFrom(*origin, &http.Client{Transport: transport}))

	log.Fatal(http.ListenAndServe(*listen, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if key, ok := strings.CutPrefix(r.URL.Path, "/cache/"); ok {
			serve(w, group, key)
			return
		}
		switch r.URL.Path {
		case "/health":
		case "/members":
			peers.Set(r.URL.Query()["url"]...)
		case "/hops":
			fmt.Fprint(w, group.Stats.PeerLoads.Get())
		default:
			peers.ServeHTTP(w, r)
		}
	})))
}

func serve(w http.ResponseWriter, group *groupcache.Group, key string) {
	var value groupcache.ByteView
	if err := group.Get(context.Background(), key, groupcache.ByteViewSink(&value)); err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	// With a type given, net/http does not sniff for one.
	w.Header()["Content-Type"] = []string{"text/plain"}
	w.Header()["Content-Length"] = []string{strconv.Itoa(value.Len())}
	_, _ = value.WriteTo(w)
}

func loadFrom(origin string, client *http.Client) groupcache.GetterFunc {
	return func(_ context.Context, key string, sink groupcache.Sink) error {
		reply, err := client.Get(origin + "/" + url.PathEscape(key))
		if err != nil {
			return err
		}
		defer reply.Body.Close()
		value, err := io.ReadAll(reply.Body)
		if err != nil {
			return err
		}
		if reply.StatusCode != http.StatusOK {
			return fmt.Errorf("the origin answered %s", reply.Status)
		}
		return sink.SetBytes(value)
	}
}
