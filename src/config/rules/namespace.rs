//! What `[[keys]]` and `[[series]]` rules have in common.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use jiff::tz::TimeZone;

use super::layout::RecordLayout;
use super::origin::{Origin, OriginRequest};
use super::pattern::Pattern;
use super::template::Template;
use super::{range_names, source};
use crate::config::document::Table;
use crate::config::given::Given;
use crate::config::{Environment, Result, WhenBackendIsDown};
use crate::units::Time;

pub(super) const KEYS: &[&str] = &["match", "lease", "tags", "max-loads", "when-backend-is-down", "url"];
const MAX_LOADS: usize = 1_000_000;

static SERIALS: AtomicU64 = AtomicU64::new(0);

/// The kind of rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Section {
    Keys,
    Series,
}

/// Names a rule in metrics.
#[derive(Clone, Debug)]
pub struct RuleLabel {
    /// Small, dense, and the same for the same text after a reload, so that counters can live in an array.
    pub id: usize,
    /// The rule's `match`.
    pub text: Arc<str>,
}

impl RuleLabel {
    fn new(text: &str) -> Self {
        static SEEN: Mutex<Vec<Arc<str>>> = Mutex::new(Vec::new());
        let mut seen = SEEN.lock().unwrap_or_else(PoisonError::into_inner);
        let id = seen.iter().position(|known| **known == *text).unwrap_or_else(|| {
            seen.push(text.into());
            seen.len() - 1
        });
        Self { id, text: seen[id].clone() }
    }
}

#[derive(Debug)]
pub struct Namespace {
    pub label: RuleLabel,
    /// Unlike the label, this is new after each reload.
    pub serial: u64,
    pub section: Section,
    pub lease: Option<Duration>,
    /// How many loads may run at a time, across all proxies. Never zero.
    pub max_loads: Option<usize>,
    pub when_backend_is_down: Option<WhenBackendIsDown>,
    pub origin: Option<Origin>,
    source: Option<String>,
    pub(super) pattern: Pattern,
    tags: Vec<Template<usize>>,
}

impl Namespace {
    pub fn has_tags(&self) -> bool {
        !self.tags.is_empty()
    }

    /// The rule's tags for a name that it matches.
    pub fn tags(&self, name: &[u8]) -> Vec<Vec<u8>> {
        if !self.has_tags() {
            return Vec::new();
        }
        let fill = |captures: Vec<_>| self.tags.iter().map(|tag| tag.fill(&captures)).collect();
        self.pattern.captures(name).map(fill).unwrap_or_default()
    }

    /// For a rule with a `url`: twelve hex digits that change when what it would load does.
    pub fn source(&self) -> Option<&[u8]> {
        self.source.as_deref().map(str::as_bytes)
    }

    /// What to ask the origin for a name that the rule matches. A series needs the `range`, whose dates are in `zone`.
    pub fn request(
        &self,
        name: &[u8],
        range: Option<&Range<Time>>,
        zone: Option<&TimeZone>,
    ) -> Result<OriginRequest, String> {
        let origin = self.origin.as_ref().ok_or("the rule has no url")?;
        origin.request(&self.pattern.captures(name).ok_or("the rule does not match the name")?, range, zone)
    }

    pub(super) fn read(table: &Table, section: Section, environment: &Environment) -> Result<Self> {
        let text = table.required("match")?;
        let pattern = Pattern::parse(&text.text).map_err(|problem| text.error(problem))?;
        let names: Vec<_> = pattern.names.iter().map(String::as_str).collect();
        if let Some(name) = names.iter().find(|name| section == Section::Series && range_names::NAMES.contains(name)) {
            return Err(text.error(format_args!("{{{name}}} stands for the time range; give the capture another name")));
        }
        let tags = table.list("tags")?.into_iter().map(|tag| {
            let template = Template::parse_without_variables(&tag.text).and_then(|template| template.bind(&names));
            template.map_err(|problem| tag.error(problem))
        });
        let origin = Origin::read(table, &pattern.names, section, environment)?;
        let layout = RecordLayout::read(table)?;
        Ok(Self {
            tags: tags.collect::<Result<_>>()?,
            lease: table.optional("lease", Given::positive_duration)?,
            max_loads: table.optional("max-loads", |given| given.count(1..=MAX_LOADS))?,
            when_backend_is_down: table.optional("when-backend-is-down", WhenBackendIsDown::read)?,
            source: origin.as_ref().map(|origin| source::digest(&text.text, &pattern.names, origin, &layout)),
            origin,
            label: RuleLabel::new(&text.text),
            serial: SERIALS.fetch_add(1, Relaxed),
            section,
            pattern,
        })
    }
}
