<?php
// The four patterns with phpredis: php tour.php [PORT]

declare(strict_types=1);

require __DIR__ . '/get_or_load.php';

$client = new Redis();
$client->connect('127.0.0.1', (int) ($argv[1] ?? 6380));
invalidate($client, ['tour']); // Forgets an earlier run.

// If-modified-since: the value travels only when it is newer than the client's copy.
send($client, 'MTSET', 'tour:page', 'hello', '*', 'EX', 60);
[$status, $value, $mtime] = send($client, 'MTGET', 'tour:page', 0, 'WITHMTIME');
echo "page: $status $value\n";
echo 'page: ' . send($client, 'MTGET', 'tour:page', $mtime, 'WITHMTIME')[0] . "\n";

// One load per miss, and again after its group is invalidated.
$countLikes = function (): Loaded {
    echo "counting likes\n";
    return new Loaded('7', ['user:42']);
};
$likes = fn () => getOrLoad($client, 'tour:likes', $countLikes, ['EX', 60, 'TAG', 'tour']);
echo "likes: {$likes()}\n";
echo "likes: {$likes()}\n";
invalidate($client, ['user:42']);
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

// Time ranges: only the days that are not cached are loaded.
$loadSales = function (int $start, int $end): array {
    echo "loading sales from $start to $end\n";
    return array_map(fn (int $day) => [$day, 'a sale'], range($start, $end - 86_400, 86_400));
};
foreach (['2024-01-03', '2024-01-05'] as $until) {
    [$from, $to] = [strtotime('2024-01-01 UTC'), strtotime("$until UTC")];
    echo 'sales: ' . count(getOrLoadRange($client, 'tour:sales', $from, $to, '1d', $loadSales, ['TAG', 'tour'])) . "\n";
}
