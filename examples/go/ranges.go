package larder

import (
	"context"
	"fmt"
	"math"
	"sort"
	"strconv"
	"time"
)

// Range is a part of a series, from Start up to End in Unix seconds. Zone may be empty.
type Range struct {
	Series      string
	Start, End  int64
	Width, Zone string
}

// Record is one item of a series.
type Record struct {
	Time    time.Time
	Payload []byte
}

// GetOrLoadRange returns the range's records in time order. load is given the bounds of each part that is not cached,
// which is then stored with BUCKETSET's options. Errors are as GetOrLoad's.
func (cache *Cache) GetOrLoadRange(
	ctx context.Context, whole Range, load func(ctx context.Context, start, end int64) ([]Record, error), options ...any,
) ([]Record, error) {
	var zone []any
	if whole.Zone != "" {
		zone = []any{"ZONE", whole.Zone}
	}
	leasesIn := func(reply []any) (leases []lease) {
		for _, gap := range reply[2].([]any) {
			if token := text(gap.([]any)[2]); token != "" {
				leases = append(leases, lease{whole.Series, token})
			}
		}
		return leases
	}
	var records []Record
	keep := func(end int64, found ...Record) {
		for _, record := range found {
			if at := record.Time.Unix(); whole.Start <= at && at < end && at < whole.End {
				records = append(records, record)
			}
		}
	}
	pending := [][2]int64{{whole.Start, whole.End}}
	for deadline, mustWait := time.Now().Add(patience), false; len(pending) > 0; mustWait = true {
		start, end := pending[0][0], pending[0][1]
		pending = pending[1:]
		words := append([]any{"BUCKETGET", whole.Series, start, end, whole.Width}, zone...)
		reply, err := cache.ask(ctx, words, mustWait, leasesIn)
		if err != nil {
			return nil, err
		} else if reply == nil {
			found, err := load(ctx, start, end)
			if keep(end, found...); err != nil {
				return nil, err
			}
			continue
		} else if text(reply[0]) == "busy" && time.Now().After(deadline) {
			return nil, fmt.Errorf("%w %s", errStillLoading, whole.Series)
		}
		for _, pair := range reply[1].([]any) {
			seconds, _ := strconv.ParseFloat(text(pair.([]any)[0]), 64)
			keep(end, Record{time.UnixMicro(int64(math.Round(seconds * 1e6))), []byte(text(pair.([]any)[1]))})
		}
		err = cache.hold(ctx, leasesIn(reply), func() (stores [][]any, err error) {
			for _, each := range reply[2].([]any) {
				gap := each.([]any)
				from, to, token := gap[0].(int64), gap[1].(int64), text(gap[2])
				if token == "" {
					pending = append(pending, [2]int64{from, to})
					continue
				}
				found, err := load(ctx, from, to)
				if err != nil {
					return nil, err
				}
				keep(to, found...)
				store := append([]any{"BUCKETSET", whole.Series, from, to, whole.Width, token}, zone...)
				store = append(append(store, options...), "RECORDS")
				for _, record := range found {
					store = append(store, record.Time.UTC().Format(time.RFC3339Nano), record.Payload)
				}
				stores = append(stores, store)
			}
			return stores, nil
		})
		if err != nil {
			return nil, err
		}
	}
	sort.SliceStable(records, func(a, b int) bool { return records[a].Time.Before(records[b].Time) })
	return records, nil
}
