// Calls the Go helper as ../helpers.py directs. The first argument names the client.
package main

import (
	"bufio"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/gomodule/redigo/redis"
	goredis "gopkg.in/redis.v5"

	larder "../../../examples/go"
)

var (
	lines   = make(chan string)
	library = os.Args[1]
	address = "127.0.0.1:" + os.Args[2]
	pool    = redis.Pool{MaxIdle: 8, Dial: func() (redis.Conn, error) { return redis.Dial("tcp", address) }}
	client  = goredis.NewClient(&goredis.Options{Addr: address})
	cache   = larder.New(send)
)

func send(_ context.Context, words ...any) (any, error) {
	if library == "go-redis" {
		command := goredis.NewCmd(words...)
		client.Process(command)
		return command.Result()
	}
	connection := pool.Get()
	defer connection.Close()
	return connection.Do(words[0].(string), words[1:]...)
}

func load(ctx context.Context, keys []string) (map[string]larder.Loaded, error) {
	fmt.Println("load", strings.Join(keys, " "))
	var words []string
	select {
	case line := <-lines:
		words = strings.Fields(line)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if words[0] == "fail" {
		return nil, errors.New(words[1])
	}
	values := map[string]larder.Loaded{}
	for index, word := range words[1:] {
		if word != "-" {
			value, _ := hex.DecodeString(word[1:])
			values[keys[index]] = larder.Loaded{Value: value, Tags: []string{"row"}}
		}
	}
	return values, nil
}

func options(key string) []any { return []any{"EX", os.Getenv("TTL"), "TAG", "tag:" + key} }

func values(ctx context.Context, keys []string) (map[string][]byte, error) {
	if len(keys) > 1 {
		return cache.GetOrLoadMany(ctx, keys, load, options)
	}
	loadOne := func(ctx context.Context) (larder.Loaded, error) {
		loaded, err := load(ctx, keys)
		return loaded[keys[0]], err
	}
	value, err := cache.GetOrLoad(ctx, keys[0], loadOne, options(keys[0])...)
	return map[string][]byte{keys[0]: value}, err
}

func call(ctx context.Context, keys []string) {
	found, err := values(ctx, keys)
	line := "got"
	for _, key := range keys {
		if found[key] == nil {
			line += " -"
		} else {
			line += " x" + hex.EncodeToString(found[key])
		}
	}
	if errors.Is(err, context.Canceled) {
		line = "cancelled"
	} else if err != nil {
		line = "error " + err.Error()
	}
	fmt.Println(line)
}

func callRange(ctx context.Context, whole larder.Range) {
	records, err := cache.GetOrLoadRange(ctx, whole, func(_ context.Context, start, end int64) ([]larder.Record, error) {
		fmt.Println("load", start, end)
		var found []larder.Record
		for at := end; at >= start; at -= 30 {
			found = append(found, larder.Record{Time: time.Unix(at, 0), Payload: []byte(fmt.Sprint("at", at))})
		}
		return found, nil
	})
	if err != nil {
		panic(err)
	}
	line := "records"
	for _, record := range records {
		line += fmt.Sprintf(" %d=%s", record.Time.Unix(), record.Payload)
	}
	fmt.Println(line)
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	if _, err := send(ctx, "PING"); err != nil {
		panic(err)
	}
	fmt.Println("connected")
	input := bufio.NewScanner(os.Stdin)
	input.Scan()
	switch words := strings.Fields(input.Text()); words[0] {
	case "invalidate":
		if err := cache.Invalidate(ctx, words[1]); err == nil {
			fmt.Println("invalidated")
		}
		return
	case "range":
		whole := larder.Range{Series: os.Args[5], Width: "1m"}
		fmt.Sscan(words[1]+" "+words[2], &whole.Start, &whole.End)
		callRange(ctx, whole)
		return
	}
	go func() {
		for callers, _ := strconv.Atoi(os.Args[4]); callers > 0; callers-- {
			go call(ctx, os.Args[5:])
			time.Sleep(time.Millisecond)
		}
	}()
	for input.Scan() {
		lines <- input.Text()
	}
}
