//! Redis's and Valkey's own commands, grouped by how they are routed.

use super::{Command, ConnectionCommand, Handling, Keys};
use crate::upkeep::Effect;

const fn kind(kind: ConnectionCommand) -> Handling {
    Handling::Connection(kind)
}

impl Command {
    pub fn is_script(&self) -> bool {
        self.name.starts_with("eval") || self.name.starts_with("fcall")
    }
}

pub const GROUPS: &[(Handling, Keys, &str)] = &[
    (
        Handling::Forward,
        Keys::Only,
        "append bitcount bitfield bitfield_ro bitpos decr decrby digest dump expiretime \
         geoadd geodist geohash geopos georadius_ro georadiusbymember_ro geosearch getbit getrange getset hdel \
         hexists hexpire hexpireat hexpiretime hget hgetall hgetdel hgetex hincrby hincrbyfloat hkeys hlen hmget hmset \
         hpersist hpexpire hpexpireat hpexpiretime hpttl hrandfield hscan hset hsetex hsetnx hstrlen httl hvals incr \
         incrby incrbyfloat lindex linsert llen lpop lpos lpush lpushx lrange lrem lset ltrim move \
         pexpiretime pfadd psetex pttl restore rpop rpush rpushx sadd scard set setbit setex setnx setrange \
         sismember smembers smismember spop spublish srandmember srem sscan strlen substr ttl type xack xackdel xadd \
         xautoclaim xclaim xdel xdelex xlen xpending xrange xrevrange xsetid xtrim zadd zcard zcount zincrby zlexcount \
         zmscore zpopmax zpopmin zrandmember zrange zrangebylex zrangebyscore zrank zrem zremrangebylex \
         zremrangebyrank zremrangebyscore zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore",
    ),
    (
        Handling::Forward,
        Keys::At(1),
        "georadius georadiusbymember geosearchstore lcs lmove msetnx pfcount pfmerge \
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
    (Handling::Upkeep(Effect::Deletes), Keys::Spread, "del unlink"),
    (Handling::Upkeep(Effect::Deletes), Keys::Only, "getdel"),
    (Handling::Upkeep(Effect::MayDelete), Keys::Only, "delex delifeq"),
    (Handling::Upkeep(Effect::SetsExpiry), Keys::Only, "expire expireat getex persist pexpire pexpireat"),
    (Handling::Upkeep(Effect::Renames), Keys::At(1), "copy rename renamenx"),
    (Handling::Dedicated, Keys::None, "debug shutdown"),
    (Handling::Dedicated, Keys::At(2), "himport"),
    (kind(ConnectionCommand::Block), Keys::At(1), "blmove blpop brpop brpoplpush bzpopmax bzpopmin"),
    (kind(ConnectionCommand::Block), Keys::Counted(2), "blmpop bzmpop"),
    (kind(ConnectionCommand::Subscribe), Keys::None, "psubscribe punsubscribe subscribe unsubscribe"),
    (kind(ConnectionCommand::Subscribe), Keys::At(1), "ssubscribe sunsubscribe"),
    (kind(ConnectionCommand::Watch), Keys::At(1), "watch"),
    (kind(ConnectionCommand::Unwatch), Keys::None, "unwatch"),
    (kind(ConnectionCommand::Auth), Keys::None, "auth"),
    (kind(ConnectionCommand::Hello), Keys::None, "hello"),
    (kind(ConnectionCommand::Select), Keys::None, "select"),
    (kind(ConnectionCommand::Reset), Keys::None, "reset"),
    (kind(ConnectionCommand::Quit), Keys::None, "quit"),
    (kind(ConnectionCommand::Multi), Keys::None, "multi"),
    (kind(ConnectionCommand::Exec), Keys::None, "exec"),
    (kind(ConnectionCommand::Discard), Keys::None, "discard"),
    (kind(ConnectionCommand::Monitor), Keys::None, "monitor"),
    (kind(ConnectionCommand::Client), Keys::None, "client"),
    (kind(ConnectionCommand::Wait), Keys::None, "wait waitaof"),
    (kind(ConnectionCommand::Info), Keys::None, "info"),
    (kind(ConnectionCommand::Command), Keys::None, "command"),
    (kind(ConnectionCommand::Distrust), Keys::None, "swapdb"),
    (kind(ConnectionCommand::Stick), Keys::None, "asking readonly readwrite"),
    (kind(ConnectionCommand::Tunnel), Keys::None, "psync replconf sync"),
    (kind(ConnectionCommand::Browser), Keys::None, "host: post"),
];

/// Those that change no key, and so can be sent twice.
pub const READS: &str = "bitcount bitfield_ro bitpos dbsize digest dump echo eval_ro evalsha_ro exists expiretime fcall_ro \
    geodist geohash geopos georadius_ro georadiusbymember_ro geosearch get getbit getrange hexists hexpiretime hget \
    hgetall hkeys hlen hmget hpexpiretime hpttl hrandfield hscan hstrlen httl hvals keys lcs lindex llen lpos lrange \
    memory mget object pexpiretime pfcount ping pttl randomkey scan scard sdiff sinter sintercard sismember smembers \
    smismember sort_ro srandmember sscan strlen substr sunion time touch ttl type xinfo xlen xpending xrange xread \
    xrevrange zcard zcount zdiff zinter zintercard zlexcount zmscore zrandmember zrange zrangebylex zrangebyscore \
    zrank zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion";
