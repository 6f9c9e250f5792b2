//! The part of the settings that a reload replaces, ready for one worker thread's use.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashMap;

use super::table::{Command, Handling, Keys};
use crate::backend::Script;
use crate::config::{Namespace, RuleLabel, Rules};
use crate::metrics::Pattern;
use crate::resp::{Args, Frame, wrong_arity};

pub struct Rulebook {
    pub rules: Arc<Rules>,
    /// One for each of `rules.commands`.
    scripts: Vec<Arc<Script>>,
    custom: HashMap<Vec<u8>, usize>,
    /// By id, so that a hot read can note its rule without touching a count that threads share.
    labels: RefCell<Vec<Option<RuleLabel>>>,
}

impl Rulebook {
    pub fn new(rules: Arc<Rules>) -> Self {
        let scripts = rules.commands.iter().map(|command| Script::of_user(command.source.clone())).collect();
        let names = rules.commands.iter().map(|command| command.name.as_bytes().to_vec());
        Self { custom: names.zip(0..).collect(), scripts, rules, labels: RefCell::default() }
    }

    pub fn command(&self, args: Args<'_>) -> Command {
        Command::of(args).unwrap_or_else(|| match self.custom(args.at(0)) {
            Some(index) => {
                let keys = if self.rules.commands[index].keys == 0 { Keys::None } else { Keys::At(1) };
                Command::new("evalsha", Handling::Custom(index), keys)
            }
            None => Command::new("unknown", Handling::Dedicated, Keys::Unknown),
        })
    }

    pub(super) fn script(&self, index: usize) -> Arc<Script> {
        self.scripts[index].clone()
    }

    /// The rule for the one key or series that a command names.
    #[inline]
    pub(super) fn namespace_of(&self, pattern: Pattern, name: &[u8]) -> Option<&Namespace> {
        match pattern {
            Pattern::MtGet | Pattern::MtSet | Pattern::MemoGet | Pattern::MemoSet => {
                Some(&self.rules.key_rule(name)?.namespace)
            }
            Pattern::BucketGet | Pattern::BucketSet | Pattern::BucketDel => {
                Some(&self.rules.series_rule(name)?.namespace)
            }
            _ => None,
        }
    }

    /// `id` is what `remember` gave.
    #[inline(always)]
    pub(super) fn with_label(&self, id: Option<usize>, visit: impl FnOnce(Option<&RuleLabel>)) {
        let labels = self.labels.borrow();
        visit(id.and_then(|id| labels[id].as_ref()));
    }

    pub(super) fn remember(&self, label: &RuleLabel) -> usize {
        let mut labels = self.labels.borrow_mut();
        if labels.len() <= label.id {
            labels.resize(label.id + 1, None);
        }
        labels[label.id].get_or_insert_with(|| label.clone());
        label.id
    }

    pub(super) fn custom(&self, name: &[u8]) -> Option<usize> {
        self.custom.get(&name.to_ascii_uppercase()).copied()
    }

    /// The complaint about one of larder's commands that has too few or too many arguments.
    pub fn check_arity(&self, command: &Command, args: Args<'_>) -> Result<(), Frame> {
        match command.handling {
            Handling::Own(spec) if !spec.accepts(args.len()) || spec.name == "leaserenew" && args.len() > 4 => {
                Err(wrong_arity(spec.name))
            }
            Handling::Custom(index) if args.len() <= self.rules.commands[index].keys => {
                Err(wrong_arity(&self.rules.commands[index].name.to_ascii_lowercase()))
            }
            _ => Ok(()),
        }
    }
}
