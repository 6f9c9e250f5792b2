//! Runs arbitrary arguments through larder's commands and their scripts, for the fuzzer and a property test.

use std::rc::Rc;

use tokio::runtime::Runtime;
use tokio::task::LocalSet;

use super::catalog::SPECS;
use super::{Execution, Executor, Rulebook};
use crate::backend::{Backend, Router};
use crate::config::{self, Invocation};
use crate::leasing::Caller;
use crate::metrics::Metrics;
use crate::origin::Loader;
use crate::patterns::Token;
use crate::resp::{Frame, Request, command};
use crate::tenant::{ProcessState, Services};

/// larder's commands on an embedded store.
pub struct Trial {
    caller: Caller,
    rulebook: Rc<Rulebook>,
    loader: Rc<Loader>,
    tasks: LocalSet,
    runtime: Runtime,
}

impl Default for Trial {
    fn default() -> Self {
        let Ok(Invocation::Serve(settings)) = config::load_from(vec!["larder".into()], &Default::default(), &|_| false)
        else {
            panic!("the default settings are refused");
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let tasks = LocalSet::new();
        let backend = Backend::new(&settings).unwrap();
        let router =
            tasks.block_on(&runtime, async { Router::start(backend.clone(), Metrics::new(true, 1).recorder()) });
        let caller = Caller::background(
            Services::new(router, ProcessState::new(&settings), settings.limits).tenant(backend.home()),
        );
        caller.wait_state.interrupt();
        Self { caller, rulebook: Rc::new(Rulebook::new(settings.rules)), loader: Loader::new(0), tasks, runtime }
    }
}

impl Trial {
    /// Each line is a command: a byte that picks it, and its arguments with a space before each. `T`
    /// stands for the last token given. Panics unless each reply is one frame that blames no script.
    pub fn play(&self, input: &[u8]) {
        self.tasks.block_on(&self.runtime, async {
            assert_eq!(self.caller.pool().ask_any(&command(&["FLUSHALL"])).await, Frame::ok_reply());
            let mut token = Vec::new();
            for line in input.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
                let name = SPECS[usize::from(line[0]) % SPECS.len()].name.as_bytes();
                let words =
                    line[1..].split(|&byte| byte == b' ').skip(1).map(|word| if word == b"T" { &token } else { word });
                let reply = self.run(Request::of(&[name].into_iter().chain(words).collect::<Vec<_>>())).await;
                token = token_in(&reply).unwrap_or(token);
            }
        });
    }

    async fn run(&self, request: Request) -> Frame {
        let command = self.rulebook.command(request.args());
        if let Err(error) = self.rulebook.check_arity(&command, request.args()) {
            return error;
        }
        let execution = Execution::parse(&self.rulebook, &self.caller.tenant, command.handling, &request);
        let executor = Executor { caller: self.caller.clone(), loader: self.loader.clone() };
        let reply = Frame(execution.finish(executor, Default::default()).await.into_bytes());
        assert_eq!(Frame::split(reply.0.clone()).collect::<Vec<_>>(), std::slice::from_ref(&reply), "{request:?}");
        let from_script = reply.is_error_with("ERR") && reply.string().contains("on @user_script:");
        assert!(!from_script && !reply.is_error_with("ERR a script"), "{:?} got {:?}", request.raw(), reply.0);
        reply
    }
}

fn token_in(reply: &Frame) -> Option<Vec<u8>> {
    Token::parse(reply.text())
        .map(|_| reply.text().to_vec())
        .or_else(|| reply.children().find_map(|child| token_in(&child)))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    const WORDS: &str = "k k s T T * 0 1 60 120 -60 1m 1ms 9999w 1e19 99999999999999999999.999999999999999999 \
        9223372036854775807 now now-1h 2020-01-01 EX PX TAG STALE WAIT LEASE ERROR BACKOFF OPEN CLOSED NEVER SETTLE RECORDS \
        WITHMTIME EXPLAIN JITTER 10% MTIME ABSENT ZONE Europe/Berlin 1d 1mo k.1.1.0.1.1 b.1.1.60.0.120.1.1.1.1";
    /// Beginnings that are valid, so that what follows them is reached.
    const STARTS: [&str; 14] = [
        "\x00 k",
        "\x01 k v",
        "\x02 k",
        "\x03 k T v",
        "\x04 k T",
        "\x05 s T",
        "\x06",
        "\x07",
        "\x08 s 0 120 1m",
        "\x09 s 0 120 1m T",
        "\x18 s 0",
        "\x0b 2 k s",
        "\x0c EXPLAIN",
        "\x0d",
    ];

    #[test]
    fn any_arguments_get_one_reply_and_break_no_script() {
        let words = vec(select(WORDS.split_whitespace().collect::<Vec<_>>()), 0..4);
        let line = (select(&STARTS[..]), words).prop_map(|(start, words)| [&[start], &words[..]].concat().join(" "));
        let trial = Trial::default();
        proptest!(crate::seeded(), |(lines in vec(line, 1..20))| trial.play(lines.join("\n").as_bytes()));
    }
}
