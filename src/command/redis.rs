//! Redis's and Valkey's own commands, grouped by how they are routed.

use super::{Handling, Keys, Verb};

const fn verb(verb: Verb) -> Handling {
    Handling::Verb(verb)
}

pub const GROUPS: &[(Handling, Keys, &str)] = &[
    (
        Handling::Forward,
        Keys::Only,
        "append bitcount bitfield bitfield_ro bitpos decr decrby delex delifeq digest dump expire expireat expiretime \
         geoadd geodist geohash geopos georadius_ro georadiusbymember_ro geosearch getbit getex getrange getset hdel \
         hexists hexpire hexpireat hexpiretime hget hgetall hgetdel hgetex hincrby hincrbyfloat hkeys hlen hmget hmset \
         hpersist hpexpire hpexpireat hpexpiretime hpttl hrandfield hscan hset hsetex hsetnx hstrlen httl hvals incr \
         incrby incrbyfloat lindex linsert llen lpop lpos lpush lpushx lrange lrem lset ltrim move persist pexpire \
         pexpireat pexpiretime pfadd psetex pttl restore rpop rpush rpushx sadd scard set setbit setex setnx setrange \
         sismember smembers smismember spop spublish srandmember srem sscan strlen substr ttl type xack xackdel xadd \
         xautoclaim xclaim xdel xdelex xlen xpending xrange xrevrange xsetid xtrim zadd zcard zcount zincrby zlexcount \
         zmscore zpopmax zpopmin zrandmember zrange zrangebylex zrangebyscore zrank zrem zremrangebylex \
         zremrangebyrank zremrangebyscore zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore",
    ),
    (
        Handling::Forward,
        Keys::At(1),
        "copy georadius georadiusbymember geosearchstore lcs lmove msetnx pfcount pfmerge rename renamenx \
         restore-asking rpoplpush sdiff sdiffstore sinter sinterstore smove sort sort_ro sunion sunionstore zdiffstore \
         zinterstore zrangestore zunionstore",
    ),
    (Handling::Forward, Keys::At(2), "bitop memory object pfdebug xgroup xinfo"),
    (Handling::Forward, Keys::Counted(1), "lmpop msetex sintercard zdiff zinter zintercard zmpop zunion"),
    (Handling::Forward, Keys::Counted(2), "eval eval_ro evalsha evalsha_ro fcall fcall_ro"),
    (Handling::Forward, Keys::Spread, "exists mset touch"),
    (Handling::Forward, Keys::Streams, "xread xreadgroup"),
    (
        Handling::Forward,
        Keys::None,
        "acl bgrewriteaof bgsave cluster commandlog config dbsize echo failover flushall flushdb function keys \
         lastsave latency lolwut migrate module pfselftest ping publish pubsub randomkey replicaof role save scan \
         script slaveof slowlog stralgo time",
    ),
    (Handling::Get, Keys::Only, "get"),
    (Handling::Get, Keys::Spread, "mget"),
    (Handling::Delete, Keys::Spread, "del getdel unlink"),
    (Handling::Apart, Keys::None, "debug shutdown"),
    (Handling::Apart, Keys::At(2), "himport"),
    (verb(Verb::Block), Keys::At(1), "blmove blpop brpop brpoplpush bzpopmax bzpopmin"),
    (verb(Verb::Block), Keys::Counted(2), "blmpop bzmpop"),
    (verb(Verb::Subscribe), Keys::None, "psubscribe punsubscribe subscribe unsubscribe"),
    (verb(Verb::Subscribe), Keys::At(1), "ssubscribe sunsubscribe"),
    (verb(Verb::Watch), Keys::At(1), "watch"),
    (verb(Verb::Unwatch), Keys::None, "unwatch"),
    (verb(Verb::Auth), Keys::None, "auth"),
    (verb(Verb::Hello), Keys::None, "hello"),
    (verb(Verb::Select), Keys::None, "select"),
    (verb(Verb::Reset), Keys::None, "reset"),
    (verb(Verb::Quit), Keys::None, "quit"),
    (verb(Verb::Multi), Keys::None, "multi"),
    (verb(Verb::Exec), Keys::None, "exec"),
    (verb(Verb::Discard), Keys::None, "discard"),
    (verb(Verb::Monitor), Keys::None, "monitor"),
    (verb(Verb::Client), Keys::None, "client"),
    (verb(Verb::Wait), Keys::None, "wait waitaof"),
    (verb(Verb::Info), Keys::None, "info"),
    (verb(Verb::Command), Keys::None, "command"),
    (verb(Verb::Distrust), Keys::None, "swapdb"),
    (verb(Verb::Stick), Keys::None, "asking readonly readwrite"),
    (verb(Verb::Tunnel), Keys::None, "psync replconf sync"),
    (verb(Verb::Browser), Keys::None, "host: post"),
];
