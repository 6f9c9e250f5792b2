// Package larder gives one load per miss with any Redis client. Copy this folder.
package larder

import (
	"context"
	"errors"
	"log"
	"regexp"
	"sync"
	"time"
)

const (
	// How long the other callers wait if this process dies while it loads. A goroutine renews the lease until then.
	leaseLength = 5 * time.Second
	patience    = 30 * time.Second
	// A sidecar may take this long to restart.
	invalidationPatience = 10 * time.Second
	replyTimeout         = 3 * time.Second
	// go-redis's pool has ten connections for each core, and loaders and hits need most of them.
	mostWaits = 2
)

var (
	// Any other error is trouble with the cache, and the loader runs without it.
	callersError = regexp.MustCompile(
		`^(ERR (invalid |syntax error|unknown command|wrong number)|LOADFAILED|NOAUTH|WRONGPASS|NOPERM|DENIED)`)
	fullPool        = regexp.MustCompile(`connection pool (timeout|exhausted)`)
	errStillLoading = errors.New("another caller is still loading")
)

// Send runs one command, and may be called from several goroutines at once. With go-redis:
//
//	func(ctx context.Context, words ...any) (any, error) { return client.Do(ctx, words...).Result() }
type Send func(ctx context.Context, words ...any) (any, error)

// Cache is shared by all of a process's goroutines.
type Cache struct {
	client Send
	// Each holds a place for a connection that a waiting caller may use.
	waits, polls chan struct{}
	mutex        sync.Mutex
	flights      map[string]*flight
}

// New makes a Cache.
func New(send Send) *Cache {
	waits, polls := make(chan struct{}, mostWaits), make(chan struct{}, 1)
	return &Cache{client: send, waits: waits, polls: polls, flights: map[string]*flight{}}
}

// Invalidate ends every value with one of the tags. It tries for ten seconds.
func (cache *Cache) Invalidate(ctx context.Context, tags ...string) error {
	for deadline := time.Now().Add(invalidationPatience); ; {
		_, err := cache.send(appendStrings([]any{"INVALIDATE"}, tags))
		if err == nil || callersError.MatchString(err.Error()) || time.Now().After(deadline) {
			return err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// send ignores the caller's context, since leases must be settled even after that has ended.
func (cache *Cache) send(words []any) (any, error) {
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		ctx, cancel := context.WithTimeout(context.Background(), replyTimeout)
		reply, err := cache.client(ctx, words...)
		cancel()
		if err == nil || !fullPool.MatchString(err.Error()) || time.Now().After(deadline) {
			return reply, err
		}
	}
}

// ask sends a read that can grant leases. The reply is nil if the cache cannot answer.
func (cache *Cache) ask(
	ctx context.Context, words []any, mustWait bool, leasesIn func([]any) []lease,
) (reply []any, err error) {
	wait, place := "0", make(chan struct{}, 1)
	if mustWait {
		// A short wait stays below the client's own timeout. Callers that find no place for one ask in turn.
		wait, place = "500ms", cache.waits
		select {
		case cache.waits <- struct{}{}:
		case <-time.After(200 * time.Millisecond):
			wait, place = "0", cache.polls
			cache.polls <- struct{}{}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	} else {
		place <- struct{}{}
	}
	var answer any
	answered := make(chan error)
	go func() {
		var err error
		answer, err = cache.send(append(words, "WAIT", wait, "LEASE", leaseLength.String()))
		<-place
		select {
		case answered <- err:
		case <-ctx.Done():
			if err == nil {
				cache.sendAll(forEach(leasesIn(answer.([]any)), "LEASEABORT"))
			}
		}
	}()
	select {
	case err = <-answered:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if err != nil {
		return nil, unlessTrouble(err)
	}
	return answer.([]any), nil
}

func unlessTrouble(err error) error {
	if err == nil || callersError.MatchString(err.Error()) {
		return err
	}
	log.Printf("doing without the cache: %v", err)
	return nil
}

func appendStrings(words []any, more []string, before ...any) []any {
	for _, word := range more {
		words = append(append(words, before...), word)
	}
	return words
}

// go-redis replies with strings, and redigo with bytes.
func text(part any) string {
	if bytes, isBytes := part.([]byte); isBytes {
		return string(bytes)
	}
	word, _ := part.(string)
	return word
}
