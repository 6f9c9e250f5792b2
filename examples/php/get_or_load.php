<?php
// One load per miss with phpredis. Copy this file.
//
// PHP cannot renew a lease while the loader runs. For a loader that may take over five seconds, pass a longer $lease,
// such as '1m', or give its keys a `lease` in a rule. Otherwise a second caller loads too.

declare(strict_types=1);

// Any other error is trouble with the cache, and the loader runs without it.
const LARDER_CALLERS_ERROR =
    '/^(ERR (invalid |syntax error|unknown command|wrong number)|LOADFAILED|NOAUTH|WRONGPASS|NOPERM|DENIED)/';

/** A loader's result, with tags that only the loader knows. */
final class Loaded
{
    public function __construct(public readonly ?string $value, public readonly array $tags = [])
    {
    }
}

/** Runs a command. phpredis gives false for a null and for some errors too, so those are told apart here. */
function send(Redis $client, string|int ...$words): mixed
{
    $client->clearLastError();
    $reply = $client->rawCommand(...$words);
    if ($reply === false && $client->getLastError() !== null) {
        throw new RedisException($client->getLastError());
    }
    return $reply;
}

/**
 * The cached string, or else what $load gives, stored with MEMOSET's $options. Null is not stored.
 *
 * Trouble with the cache is only logged. Throws what $load throws, RedisException for a wrong option or as
 * "LOADFAILED ..." if another caller's load has just failed, and RuntimeException if one is still loading after
 * $patience seconds.
 */
function getOrLoad(
    Redis $client,
    string $key,
    callable $load,
    array $options = [],
    float $patience = 30,
    ?string $lease = null,
): ?string {
    return getOrLoadMany($client, [$key], fn () => [$key => $load()], fn () => $options, $patience, $lease)[$key];
}

/** The same for many keys. $load maps the keys that it is given to values, and $options gives each key's own. */
function getOrLoadMany(
    Redis $client,
    array $keys,
    callable $load,
    ?callable $options = null,
    float $patience = 30,
    ?string $lease = null,
): array {
    $wanted = array_fill_keys($keys, null);
    $values = [];
    $deadline = microtime(true) + $patience;
    // One command takes at most 10,000 keys.
    while ($pending = array_slice(larderKeys(array_diff_key($wanted, $values)), 0, 10_000)) {
        $known = count($values);
        $tokens = [];
        $failure = null;
        $replies = larderAsk($client, ['MEMOMGET', count($pending), ...$pending], $lease);
        foreach ($pending as $index => $key) {
            [$status, $value, $token] = $replies[$index] ?? ['miss', null, null];
            if (in_array($status, ['hit', 'stale', 'absent'], true)) {
                $values[$key] = $status === 'absent' ? null : $value;
            }
            if ($token || $status === 'miss' || ($status === 'failed' && str_starts_with($value, 'WRONGTYPE'))) {
                $tokens[$key] = $token;
            } elseif ($status === 'failed') {
                $failure = $value;
            }
        }
        try {
            $values = ($tokens ? larderLoadKeys($client, $tokens, $load, $options ?? fn () => []) : []) + $values;
        } catch (Throwable $error) {
            if (array_diff_key($tokens, $values)) {
                throw $error;
            }
            error_log("serving stale values, since their refresh failed: {$error->getMessage()}");
        }
        if ($failure !== null) {
            throw new RedisException("LOADFAILED $failure");
        }
        if (count($values) === $known && microtime(true) > $deadline) {
            throw new RuntimeException("another caller is still loading $pending[0]");
        }
    }
    return array_replace($wanted, $values);
}

/**
 * The [time, string] records from $from up to $to, in Unix seconds. $load is given the bounds of each part that is not
 * cached, which is then stored with BUCKETSET's $options.
 */
function getOrLoadRange(
    Redis $client,
    string $series,
    int $from,
    int $to,
    string $width,
    callable $load,
    array $options = [],
    ?string $zone = null,
    float $patience = 30,
    ?string $lease = null,
): array {
    $inZone = $zone === null ? [] : ['ZONE', $zone];
    $records = [];
    $loadPart = function (int $start, int $end) use ($load, &$records): array {
        $words = [];
        foreach ($load($start, $end) as [$time, $payload]) {
            if ($time != $end) {
                $records[] = [$time, (new Loaded($payload))->value];
                array_push($words, sprintf('%.6F', $time), $payload);
            }
        }
        return $words;
    };
    $deadline = microtime(true) + $patience;
    for ($pending = [[$from, $to]]; $bounds = array_pop($pending);) {
        $reply = larderAsk($client, ['BUCKETGET', $series, ...$bounds, $width, ...$inZone], $lease);
        if ($reply === null) {
            $loadPart(...$bounds);
            continue;
        }
        [$status, $cached, $gaps] = $reply;
        if ($status === 'busy' && microtime(true) > $deadline) {
            throw new RuntimeException("another caller is still loading $series");
        }
        array_push($records, ...array_map(fn (array $record) => [+$record[0], $record[1]], $cached));
        $mine = array_filter($gaps, fn (array $gap) => $gap[2]);
        array_push($pending, ...array_map(fn (array $gap) => [$gap[0], $gap[1]], array_diff_key($gaps, $mine)));
        $store = fn (array $gap) => [
            ...['BUCKETSET', $series, $gap[0], $gap[1], $width, $gap[2], ...$inZone, ...$options],
            ...['RECORDS', ...$loadPart($gap[0], $gap[1])],
        ];
        larderHold($client, array_map(fn (array $gap) => [$series, $gap[2]], $mine), fn () => array_map($store, $mine));
    }
    $records = array_filter($records, fn (array $record) => $record[0] >= $from && $record[0] < $to);
    usort($records, fn (array $a, array $b) => $a[0] <=> $b[0]);
    return $records;
}

/**
 * Ends every value with one of the tags. It tries for $patience seconds, in which a sidecar can restart. phpredis never
 * uses a client again once it could not reconnect, so $connect gives a new one.
 */
function invalidate(Redis $client, array $tags, ?callable $connect = null, float $patience = 10): void
{
    for ($deadline = microtime(true) + $patience, $isFirst = true; ; $isFirst = false, usleep(100_000)) {
        try {
            send($isFirst || !$connect ? $client : $connect(), 'INVALIDATE', ...$tags);
            return;
        } catch (RedisException $error) {
            $isHopeless = !$connect && !$client->isConnected();
            if ($isHopeless || preg_match(LARDER_CALLERS_ERROR, $error->getMessage()) || microtime(true) > $deadline) {
                throw $error;
            }
        }
    }
}

/** Null if the cache cannot answer. A short wait stays below the client's own timeout. */
function larderAsk(Redis $client, array $read, ?string $lease): ?array
{
    try {
        return send($client, ...$read, ...['WAIT', '500ms'], ...($lease === null ? [] : ['LEASE', $lease]));
    } catch (RedisException $error) {
        larderTolerate($error);
        return null;
    }
}

function larderLoadKeys(Redis $client, array $tokens, callable $load, callable $options): array
{
    $values = [];
    $leases = array_map(fn (string $key) => [$key, $tokens[$key]], larderKeys(array_filter($tokens)));
    larderHold($client, $leases, function () use ($tokens, $load, $options, &$values): array {
        $fresh = $load(larderKeys($tokens));
        $stores = [];
        foreach (larderKeys($tokens) as $key) {
            $result = $fresh[$key] ?? null;
            // Its type refuses what is not a string, for which a hit would differ from a miss.
            $loaded = $result instanceof Loaded ? $result : new Loaded($result);
            $values[$key] = $loaded->value;
            $tags = array_merge(...array_map(fn (string $tag) => ['TAG', $tag], array_values($loaded->tags)));
            if ($tokens[$key]) {
                $stores[] = $loaded->value === null
                    ? ['LEASEABORT', $key, $tokens[$key], 'ABSENT']
                    : ['MEMOSET', $key, $tokens[$key], $loaded->value, ...$options($key), ...$tags];
            }
        }
        return $stores;
    });
    return $values;
}

/** Sends the stores that $load gives. If that fails, gives the leases back. */
function larderHold(Redis $client, array $leases, callable $load): void
{
    // exit and fatal errors, such as a time limit, skip `finally`. A shutdown function still runs.
    static $unfinished = null;
    if ($unfinished === null) {
        $unfinished = new ArrayObject();
        register_shutdown_function(fn () => array_map(fn ($giveBack) => $giveBack(), $unfinished->getArrayCopy()));
    }
    $giveBack = fn (string ...$reason) =>
        larderSendAll($client, array_map(fn (array $lease) => ['LEASEABORT', ...$lease, ...$reason], $leases));
    $unfinished[spl_object_id($giveBack)] = $giveBack;
    // Every waiter sees this text, and an exception's own may hold a secret.
    $reason = ['ERROR', 'the loader failed'];
    $isStored = false;
    try {
        $stores = $load();
        $reason = [];
        $isStored = larderSendAll($client, $stores);
    } finally {
        unset($unfinished[spl_object_id($giveBack)]);
        if (!$isStored) {
            $giveBack(...$reason);
        }
    }
}

/** Whether every command ran without an error. */
function larderSendAll(Redis $client, array $commands): bool
{
    if (!$commands) {
        return true;
    }
    try {
        $client->clearLastError();
        $client->pipeline();
        foreach ($commands as $command) {
            $client->rawCommand(...$command);
        }
        $replies = $client->exec();
        if (!is_array($replies) || in_array(false, $replies, true)) {
            throw new RedisException($client->getLastError() ?? 'no reply');
        }
        return true;
    } catch (RedisException $error) {
        larderTolerate($error);
        return false;
    }
}

function larderTolerate(RedisException $error): void
{
    if (preg_match(LARDER_CALLERS_ERROR, $error->getMessage())) {
        throw $error;
    }
    error_log("doing without the cache: {$error->getMessage()}");
}

/** PHP turns an array's key such as '42' into a number. */
function larderKeys(array $map): array
{
    return array_map('strval', array_keys($map));
}
