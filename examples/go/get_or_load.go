package larder

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"time"
)

const mostKeysInCommand = 10_000

// Loaded is a loader's result, with tags that only the loader knows. A nil Value means that there is no such thing.
type Loaded struct {
	Value []byte
	Tags  []string
}

// Loader maps the keys that it is given to their values. A key that it leaves out is not stored.
type Loader func(ctx context.Context, keys []string) (map[string]Loaded, error)

// A flight is one goroutine's call for a key, which the others follow.
type flight struct {
	landed chan struct{}
	// When its last read or load began. One who asked later may know of a change that it has missed.
	began time.Time
	value []byte
	err   error
}

// GetOrLoad returns the cached value, or else what load gives, stored with MEMOSET's options. The value is nil if there
// is no such thing.
//
// Trouble with the cache is only logged. The error is load's, the context's, names a wrong option, is "LOADFAILED ..."
// if another caller's load has just failed, or says that one is still loading after 30 seconds.
func (cache *Cache) GetOrLoad(
	ctx context.Context, key string, load func(context.Context) (Loaded, error), options ...any,
) ([]byte, error) {
	loadOne := func(ctx context.Context, _ []string) (map[string]Loaded, error) {
		loaded, err := load(ctx)
		return map[string]Loaded{key: loaded}, err
	}
	asked, own := time.Now(), &flight{landed: make(chan struct{})}
	for ahead := cache.join(key, own); ahead != own; ahead = cache.join(key, own) {
		select {
		case <-ahead.landed:
			if ahead.began.After(asked) {
				return clone(ahead.value), ahead.err
			}
		case <-time.After(patience - time.Since(asked)):
			return nil, fmt.Errorf("%w %s", errStillLoading, key)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	defer cache.land(key, own)
	call := call{cache: cache, load: loadOne, options: func(string) []any { return options }}
	err := call.run(ctx, []string{key})
	if ctx.Err() == nil {
		own.began, own.value, own.err = call.began, clone(call.values[key]), err
	}
	return call.values[key], err
}

// GetOrLoadMany does the same for many keys. options gives each key's own.
func (cache *Cache) GetOrLoadMany(
	ctx context.Context, keys []string, load Loader, options func(key string) []any,
) (map[string][]byte, error) {
	var distinct []string
	seen := map[string]bool{}
	for _, key := range keys {
		if !seen[key] {
			seen[key] = true
			distinct = append(distinct, key)
		}
	}
	call := call{cache: cache, load: load, options: options}
	if err := call.run(ctx, distinct); err != nil {
		return nil, err
	}
	return call.values, nil
}

func (cache *Cache) join(key string, own *flight) *flight {
	cache.mutex.Lock()
	defer cache.mutex.Unlock()
	if cache.flights[key] == nil {
		cache.flights[key] = own
	}
	return cache.flights[key]
}

func (cache *Cache) land(key string, own *flight) {
	cache.mutex.Lock()
	defer cache.mutex.Unlock()
	delete(cache.flights, key)
	close(own.landed)
}

// clone keeps nil and empty apart.
func clone(value []byte) []byte { return append(value[:0:0], value...) }

type call struct {
	cache   *Cache
	load    Loader
	options func(string) []any
	values  map[string][]byte
	began   time.Time
}

func (call *call) run(ctx context.Context, pending []string) error {
	call.values = map[string][]byte{}
	for deadline, mustWait := time.Now().Add(patience), false; len(pending) > 0; {
		asked := pending
		if len(asked) > mostKeysInCommand {
			asked = asked[:mostKeysInCommand]
		}
		busy, err := call.round(ctx, asked, mustWait)
		if err != nil {
			return err
		}
		if mustWait = len(busy) == len(asked); mustWait && time.Now().After(deadline) {
			return fmt.Errorf("%w %s", errStillLoading, busy[0])
		}
		pending = append(pending[len(asked):], busy...)
	}
	return nil
}

// round returns the keys that other callers are loading.
func (call *call) round(ctx context.Context, keys []string, mustWait bool) (busy []string, failure error) {
	leasesIn := func(reply []any) (leases []lease) {
		for index, triple := range reply {
			if token := text(triple.([]any)[2]); token != "" {
				leases = append(leases, lease{keys[index], token})
			}
		}
		return leases
	}
	call.began = time.Now()
	reply, err := call.cache.ask(ctx, appendStrings([]any{"MEMOMGET", len(keys)}, keys), mustWait, leasesIn)
	if err != nil {
		return nil, err
	} else if reply == nil {
		return nil, call.loadNow(ctx, keys, nil)
	}
	var wanted []string
	hasMiss := false
	for index, key := range keys {
		triple := reply[index].([]any)
		switch status, value := text(triple[0]), text(triple[1]); {
		case status == "busy":
			busy = append(busy, key)
		case status == "miss", status == "failed" && strings.HasPrefix(value, "WRONGTYPE"):
			wanted, hasMiss = append(wanted, key), true
		case status == "failed":
			failure = errors.New("LOADFAILED " + value)
		case status != "absent":
			call.values[key] = []byte(value)
			if triple[2] != nil {
				wanted = append(wanted, key)
			}
		}
	}
	if hasMiss {
		if err := call.loadNow(ctx, wanted, leasesIn(reply)); err != nil {
			return nil, err
		}
	} else if len(wanted) > 0 {
		go call.refresh(wanted, leasesIn(reply))
	}
	return busy, failure
}

func (call *call) loadNow(ctx context.Context, keys []string, leases []lease) error {
	call.began = time.Now()
	fresh, err := call.loadAndStore(ctx, keys, leases)
	for _, key := range keys {
		delete(call.values, key)
		if err == nil && fresh[key].Value != nil {
			call.values[key] = fresh[key].Value
		}
	}
	return err
}

// refresh outlives its caller, so nothing else could recover from a panic in it.
func (call *call) refresh(keys []string, leases []lease) {
	defer func() {
		if cause := recover(); cause != nil {
			log.Printf("cannot refresh a stale value: %v", cause)
		}
	}()
	if _, err := call.loadAndStore(context.Background(), keys, leases); err != nil {
		log.Printf("cannot refresh a stale value: %v", err)
	}
}

func (call *call) loadAndStore(
	ctx context.Context, keys []string, leases []lease,
) (fresh map[string]Loaded, err error) {
	err = call.cache.hold(ctx, leases, func() (stores [][]any, err error) {
		fresh, err = call.load(ctx, keys)
		for _, held := range leases {
			store := []any{"LEASEABORT", held.name, held.token, "ABSENT"}
			if loaded := fresh[held.name]; loaded.Value != nil {
				store = append([]any{"MEMOSET", held.name, held.token, loaded.Value}, call.options(held.name)...)
				store = appendStrings(store, loaded.Tags, "TAG")
			}
			stores = append(stores, store)
		}
		return stores, err
	})
	return fresh, err
}
