package larder

import (
	"context"
	"sync/atomic"
	"time"
)

const parallelWrites = 4

// A lease is the right to load a key or a part of a series.
type lease struct{ name, token string }

// hold renews the leases while load runs, and then sends the stores that it gives. If that fails, it gives them back.
func (cache *Cache) hold(ctx context.Context, leases []lease, load func() ([][]any, error)) error {
	done := make(chan struct{})
	abort := forEach(leases, "LEASEABORT")
	defer func() {
		close(done)
		cache.sendAll(abort)
	}()
	go func() {
		for {
			select {
			case <-time.After(leaseLength / 3):
				cache.sendAll(forEach(leases, "LEASERENEW"))
			case <-ctx.Done():
				// The loader may be slow to notice.
				cache.sendAll(forEach(leases, "LEASEABORT"))
				return
			case <-done:
				return
			}
		}
	}()
	stores, err := load()
	if err != nil {
		if ctx.Err() == nil {
			// Every waiter sees this text, and an error's own may hold a secret. Cancellation is not a failure.
			abort = forEach(leases, "LEASEABORT", "ERROR", "the loader failed")
		}
		return err
	}
	if err = cache.sendAll(stores); err == nil {
		abort = nil
	}
	return unlessTrouble(err)
}

func forEach(leases []lease, name string, words ...any) (commands [][]any) {
	for _, held := range leases {
		commands = append(commands, append([]any{name, held.name, held.token}, words...))
	}
	return commands
}

// sendAll stops at an error.
func (cache *Cache) sendAll(commands [][]any) error {
	var failure atomic.Pointer[error]
	running := make(chan struct{}, parallelWrites)
	for index := 0; index < len(commands) && failure.Load() == nil; index++ {
		running <- struct{}{}
		go func(words []any) {
			if _, err := cache.send(words); err != nil {
				failure.CompareAndSwap(nil, &err)
			}
			<-running
		}(commands[index])
	}
	for slot := 0; slot < parallelWrites; slot++ {
		running <- struct{}{}
	}
	if err := failure.Load(); err != nil {
		return *err
	}
	return nil
}
