<?php
// Calls the PHP helper as ../helpers.py directs, for one caller.

declare(strict_types=1);

require __DIR__ . '/../../../examples/php/get_or_load.php';

$keys = array_slice($argv, 4);
$connect = fn () => ($client = new Redis())->connect('127.0.0.1', (int) $argv[1]) ? $client : null;
$client = $connect();

$load = function (array $wanted): array {
    echo 'load ' . implode(' ', $wanted) . "\n";
    $words = explode(' ', trim(fgets(STDIN)));
    $verb = array_shift($words);
    if ($verb === 'fail') {
        throw new RuntimeException($words[0]);
    }
    if ($verb === 'cancel') {
        echo "cancelled\n";
        trigger_error('a fatal error, as when the time limit is reached', E_USER_ERROR);
    }
    $found = array_filter(array_combine($wanted, $words), fn (string $word) => $word !== '-');
    return array_map(fn (string $word) => new Loaded(hex2bin(substr($word, 1)), ['row']), $found);
};
$options = fn (string $key) => ['EX', getenv('TTL'), 'TAG', "tag:$key"];

echo "connected\n";
[$verb, $first, $second] = explode(' ', trim(fgets(STDIN)) . '  ');
if ($verb === 'invalidate') {
    invalidate($client, [$first], $connect);
    exit("invalidated\n");
}
if ($verb === 'range') {
    $records = getOrLoadRange($client, $keys[0], (int) $first, (int) $second, '1m', function (int $start, int $end) {
        echo "load $start $end\n";
        return array_map(fn (int $time) => [$time, "at$time"], range($end, $start, 30));
    });
    exit('records ' . implode(' ', array_map(fn (array $record) => implode('=', $record), $records)) . "\n");
}
try {
    $values = count($keys) === 1
        ? [$keys[0] => getOrLoad($client, $keys[0], fn () => $load($keys)[$keys[0]], $options($keys[0]), lease: '1m')]
        : getOrLoadMany($client, $keys, $load, $options, lease: '1m');
    $spell = fn (string $key) => $values[$key] === null ? '-' : 'x' . bin2hex($values[$key]);
    echo 'got ' . implode(' ', array_map($spell, $keys)) . "\n";
} catch (RuntimeException | RedisException $error) {
    echo "error {$error->getMessage()}\n";
}
