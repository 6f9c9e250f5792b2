//! `Order` and `Plan` against a model in which commands run one at a time.
//!
//! Redis is a clock that ticks for each command. Replies are those of commands run one at a time exactly if each
//! command's effect happens once, and the moments that the replies describe never go back. Other clients write
//! between any two requests, so any other moment would show another state.

use std::collections::VecDeque;
use std::ops::Range;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;

const FORMS: [Form; 9] = [
    Form::Read(Sharing::Shared),
    Form::Read(Sharing::Shared),
    Form::Read(Sharing::Own),
    Form::Call(Sharing::Shared),
    Form::Call(Sharing::Shared),
    Form::Call(Sharing::Own),
    Form::Lookup,
    Form::Write,
    Form::Alone,
];

struct Command {
    form: Form,
    /// The moment that its reply describes, once it has one.
    seen_at: Option<u32>,
    effects: u32,
}

/// What Redis runs without a break: one request, or a transaction.
struct Unit {
    step: usize,
    requests: Vec<Vec<usize>>,
    is_plain_read: bool,
    has_text: bool,
}

struct InFlight {
    id: usize,
    commands: Range<usize>,
    timing: Timing,
    is_from_copies: bool,
}

struct World {
    chance: fastrand::Rng,
    transport: Transport,
    commands: Vec<Command>,
    order: Order<InFlight>,
    link: VecDeque<Unit>,
    next_id: usize,
    clock: u32,
    has_scripts: bool,
}

impl World {
    fn route(&self) -> Route {
        if self.transport == Transport::Redirection { Route::Shards } else { Route::Link(1) }
    }

    fn step_for(&self, commands: &Range<usize>) -> Step {
        let forms = || self.commands[commands.clone()].iter().map(|command| command.form);
        let is_forwarded = forms().all(|form| matches!(form, Form::Write | Form::Lookup));
        let nature = match () {
            () if forms().all(Form::is_repeatable) => Nature::Reads,
            () if is_forwarded && self.transport != Transport::Redirection => Nature::Final,
            () => Nature::Tentative,
        };
        Step { route: self.route(), nature }
    }

    fn send(&mut self, commands: Range<usize>) {
        let mut step = self.step_for(&commands);
        self.next_id += 1;
        let is_from_copies = step.nature == Nature::Reads && self.order.may_use_copies() && self.chance.bool();
        let mut in_flight = InFlight { id: self.next_id, commands, timing: Timing::AsSent, is_from_copies };
        if is_from_copies {
            step.nature = Nature::Copies;
            self.commands[in_flight.commands.clone()].iter_mut().for_each(|command| command.seen_at = Some(self.clock));
        } else if !self.attempt(&in_flight) {
            in_flight.timing = Timing::Late;
        }
        self.order.push(step, in_flight);
    }

    /// False if nothing could be sent, since the first command runs alone.
    fn attempt(&mut self, step: &InFlight) -> bool {
        let pending: Vec<usize> = step.commands.clone().filter(|&at| self.commands[at].seen_at.is_none()).collect();
        let forms: Vec<Form> = pending.iter().map(|&at| self.commands[at].form).collect();
        let Plan::Send { requests, wrapping, reads } = Plan::new(&forms, self.transport) else { return false };
        let requests: Vec<_> = requests.into_iter().map(|request| pending[request].to_vec()).collect();
        let has_text = wrapping == Wrapping::TransactionWithText;
        let unit = |requests, is_plain_read| Unit { step: step.id, requests, is_plain_read, has_text };
        if wrapping == Wrapping::None {
            self.link.extend(requests.into_iter().map(|request| unit(vec![request], false)));
        } else {
            self.link.push_back(unit(requests, false));
        }
        self.link.extend(pending[reads].iter().map(|&at| unit(vec![vec![at]], true)));
        true
    }

    fn run_at_redis(&mut self) {
        let Some(unit) = self.link.pop_front() else { return };
        let is_wanted = self.order.items().any(|step| step.id == unit.step);
        let is_redirected = self.transport == Transport::Redirection && self.chance.u8(..4) == 0;
        let is_aborted = unit.requests.len() > 1 && self.chance.u8(..8) == 0;
        for &at in unit.requests.iter().flatten().filter(|_| is_wanted && !is_redirected && !is_aborted) {
            let command = &mut self.commands[at];
            let is_call = !unit.is_plain_read && matches!(command.form, Form::Read(_) | Form::Call(_));
            self.clock += 1;
            if is_call && !self.has_scripts && !unit.has_text {
                continue;
            } else if let Form::Read(sharing) = command.form
                && unit.is_plain_read
                && self.chance.u8(..4) == 0
            {
                // A miss, which takes a lease.
                command.form = Form::Call(sharing);
                continue;
            }
            command.seen_at = Some(self.clock);
            command.effects += u32::from(!command.form.is_repeatable());
        }
    }

    /// Takes the first step's replies, if they have all come.
    fn finish_first(&mut self) {
        let Some(first) = self.order.first_mut() else { return };
        if self.link.iter().any(|unit| unit.step == first.id) {
            return;
        }
        let has_changed = std::mem::take(&mut first.is_from_copies) && self.chance.u8(..3) == 0;
        let commands = &mut self.commands[first.commands.clone()];
        let unsettled = commands.iter().position(|command| has_changed || command.seen_at.is_none());
        let Some(unsettled) = unsettled else {
            let timing = first.timing;
            for (_, overtaken) in self.order.finish_first(timing) {
                let commands = &mut self.commands[overtaken.commands.clone()];
                assert!(commands.iter().all(|command| command.effects == 0));
                for command in commands {
                    command.seen_at = None;
                    // It finds out about the miss again.
                    if let Form::Call(sharing) = command.form {
                        command.form = Form::Read(sharing);
                    }
                }
                self.send(overtaken.commands);
            }
            return;
        };
        commands[unsettled..].iter_mut().filter(|it| it.form.is_repeatable()).for_each(|it| it.seen_at = None);
        first.timing = Timing::Late;
        let again = InFlight { commands: first.commands.clone(), ..*first };
        if !self.attempt(&again) {
            self.clock += 1;
            let alone = &mut self.commands[again.commands.start + unsettled];
            alone.seen_at = Some(self.clock);
            alone.effects += u32::from(!alone.form.is_repeatable());
        }
    }
}

/// Plays a pipeline that arrives in these pieces. `may_send` is the rule.
fn play(
    pieces: &[Vec<Form>],
    transport: Transport,
    seed: u64,
    may_send: fn(&Order<InFlight>, Step) -> bool,
) -> Vec<Command> {
    let commands = pieces.iter().flatten().map(|&form| Command { form, seen_at: None, effects: 0 }).collect();
    let mut world = World {
        chance: fastrand::Rng::with_seed(seed),
        transport,
        commands,
        order: Order::default(),
        link: VecDeque::new(),
        next_id: 0,
        clock: 0,
        has_scripts: true,
    };
    let mut pieces = pieces.iter().peekable();
    let mut sent = 0;
    while pieces.peek().is_some() || !world.order.is_empty() {
        match world.chance.u8(..8) {
            0..=2 => {
                if let Some(piece) =
                    pieces.next_if(|it| may_send(&world.order, world.step_for(&(sent..sent + it.len()))))
                {
                    world.send(sent..sent + piece.len());
                    sent += piece.len();
                }
            }
            3..=5 => world.run_at_redis(),
            6 => world.finish_first(),
            // Another client flushes the scripts, or loads them again.
            _ => world.has_scripts = world.chance.bool(),
        }
    }
    world.commands
}

fn is_one_at_a_time(commands: &[Command]) -> bool {
    commands.is_sorted_by_key(|command| command.seen_at)
        && commands.iter().all(|it| it.seen_at.is_some() && it.effects == u32::from(!it.form.is_repeatable()))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, ..crate::seeded() })]

    #[test]
    fn replies_are_those_of_commands_run_one_at_a_time(
        pieces in vec(prop_oneof![vec(select(&FORMS[..]), 1..7), vec(select(&FORMS[..3]), 1..4)], 1..7),
        transport in select(&[Transport::Transactions, Transport::Pipelining, Transport::Redirection][..]),
        seed: u64,
    ) {
        prop_assert!(is_one_at_a_time(&play(&pieces, transport, seed, Order::may_send)));
    }
}

#[test]
fn the_model_catches_a_write_that_is_sent_behind_a_script_that_may_be_lost() {
    let pieces = [vec![Form::Call(Sharing::Shared)], vec![Form::Write]];
    let is_caught = |seed| {
        let outcome = std::panic::catch_unwind(|| play(&pieces, Transport::Transactions, seed, |_, _| true));
        !outcome.is_ok_and(|commands| is_one_at_a_time(&commands))
    };
    assert!((0..200).any(is_caught));
}

#[test]
fn reads_and_writes_of_one_batch_do_not_wait_for_each_other() {
    let [read, write] = [Form::Read(Sharing::Shared), Form::Call(Sharing::Shared)];
    for forms in [[read, write, read, write, read], [read, Form::Write, write, Form::Write, read]] {
        let Plan::Send { requests, reads, .. } = Plan::new(&forms, Transport::Transactions) else {
            panic!("it runs alone")
        };
        assert_eq!((requests.last().map(|last| last.end), reads), (Some(4), 4..5));
    }
}
