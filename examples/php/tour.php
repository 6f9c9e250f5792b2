<?php
// The four patterns with phpredis: php tour.php [PORT]

declare(strict_types=1);

require __DIR__ . '/get_or_load.php';

$client = new Redis();
$client->connect('127.0.0.1', (int) ($argv[1] ?? 6380));
send($client, 'INVALIDATE', 'tour'); // Forgets an earlier run.

// If-modified-since: the value travels only when it is newer than the client's copy.
send($client, 'MTSET', 'tour:page', 'hello', '*', 'EX', 60);
[$status, $value, $mtime] = send($client, 'MTGET', 'tour:page', 0, 'WITHMTIME');
echo "page: $status $value\n";
echo 'page: ' . send($client, 'MTGET', 'tour:page', $mtime, 'WITHMTIME')[0] . "\n";

// One load per miss, and again after its group is invalidated.
$countLikes = function (): string {
    echo "counting likes\n";
    return '7';
};
$likes = fn () => getOrLoad($client, 'tour:likes', $countLikes, ['EX', 60, 'TAG', 'tour', 'TAG', 'user:42']);
echo "likes: {$likes()}\n";
echo "likes: {$likes()}\n";
send($client, 'INVALIDATE', 'user:42');
echo "likes: {$likes()}\n";

// When a loader fails, a stale value stands in. Without one, the caller gets the error.
$fail = fn () => throw new RuntimeException('the database is down');
send($client, 'MEMOSET', 'tour:news', '*', 'old news', 'PX', 1, 'STALE', '1m');
usleep(10_000);
echo 'news: ' . getOrLoad($client, 'tour:news', $fail) . "\n";
try {
    getOrLoad($client, 'tour:weather', $fail);
} catch (RuntimeException | RedisException $error) {
    echo "weather: {$error->getMessage()}\n";
}

// Time ranges: load the gaps that come with a token, and ask again.
foreach (['2024-01-03', '2024-01-05'] as $until) {
    while (($reply = send($client, 'BUCKETGET', 'tour:sales', '2024-01-01', $until, '1d', 'WAIT', '1s'))[0] !== 'hit') {
        foreach ($reply[2] as [$start, $end, $token]) {
            if (!$token) {
                continue;
            }
            echo "loading sales from $start to $end\n";
            $records = [];
            for ($day = $start; $day < $end; $day += 86_400) {
                array_push($records, $day, 'a sale');
            }
            send($client, 'BUCKETSET', 'tour:sales', $start, $end, '1d', $token, 'TAG', 'tour', 'RECORDS', ...$records);
        }
    }
    echo 'sales: ' . count($reply[1]) . "\n";
}
