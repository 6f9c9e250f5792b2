<?php
// One load per miss with phpredis.

declare(strict_types=1);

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
 * The cached value, or else what $load gives, stored with MEMOSET's $options. Null if a rule's origin has none.
 * While another caller's failure is fresh, throws RedisException("LOADFAILED ...") instead of loading.
 */
function getOrLoad(Redis $client, string $key, callable $load, array $options = [], float $patience = 30): ?string
{
    $deadline = microtime(true) + $patience;
    while (microtime(true) < $deadline) {
        // Short waits stay below the client's own timeout.
        [$status, $value, $token] = send($client, 'MEMOGET', $key, 'WAIT', '1s');
        if ($status === 'busy') {
            continue;
        }
        if (!$token) {
            return $status === 'absent' ? null : $value;
        }
        try {
            $fresh = $load();
        } catch (Throwable $error) {
            send($client, 'LEASEABORT', $key, $token, 'ERROR', $error->getMessage());
            return $status === 'stale' ? $value : throw $error;
        }
        send($client, 'MEMOSET', $key, $token, $fresh, ...$options);
        return $fresh;
    }
    throw new RuntimeException("another caller is still loading $key");
}
