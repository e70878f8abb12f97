// Writes a value, reads it and deletes it. In a pod with a client, PEERFILL_URL is set.
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"os"
	"strings"
)

var errAbsent = errors.New("no value")

func cache() string {
	if address := os.Getenv("PEERFILL_URL"); address != "" {
		return address
	}
	return "http://127.0.0.1:6380"
}

func call(method, key, value string) ([]byte, error) {
	request, err := http.NewRequest(method, cache()+"/cache/"+url.PathEscape(key), strings.NewReader(value))
	if err != nil {
		return nil, err
	}
	if method == http.MethodPut {
		request.Header.Set("X-TTL", "60")
	}
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	switch {
	case reply.StatusCode == http.StatusNotFound:
		return nil, errAbsent
	case reply.StatusCode >= 300:
		return nil, fmt.Errorf("%s: %s", reply.Status, body)
	}
	return body, err
}

func show(value []byte, err error) {
	switch {
	case errors.Is(err, errAbsent):
		fmt.Println(err)
	case err != nil:
		log.Fatal(err)
	case len(value) > 0:
		fmt.Println(string(value))
	}
}

func main() {
	show(call(http.MethodPut, "greetings/en", "hello"))
	show(call(http.MethodGet, "greetings/en", ""))
	show(call(http.MethodDelete, "greetings/en", ""))
	show(call(http.MethodGet, "greetings/en", ""))
}
