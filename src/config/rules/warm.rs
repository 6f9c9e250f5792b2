//! `[[warm]]` jobs.

use std::ops::Range;
use std::time::Duration;

use jiff::tz::TimeZone;

use super::series::MAX_BUCKETS;
use super::{Namespace, Rules};
use crate::config::Result;
use crate::config::document::Table;
use crate::config::given::Given;
use crate::units::{Time, TimeSpec, Width};

const RANGE_KEYS: &[&str] = &["from", "to", "width"];

#[derive(Clone, Debug)]
pub struct WarmJob {
    /// Unique among the jobs, and free of control characters.
    pub name: String,
    pub keys: Vec<Vec<u8>>,
    pub series: Vec<Vec<u8>>,
    /// Present exactly when there are series.
    pub range: Option<WarmRange>,
    pub every: Duration,
    pub jitter: Duration,
}

#[derive(Clone, Debug)]
pub struct WarmRange {
    pub from: TimeSpec,
    pub to: TimeSpec,
    /// As it was typed, since what `1d` means depends on each series' zone.
    pub width: String,
}

impl WarmRange {
    /// As `BUCKETGET` would read it, under a rule with this zone.
    pub fn resolve(&self, now: Time, zone: Option<&TimeZone>) -> std::result::Result<(Range<Time>, Width), String> {
        let width = Width::parse(self.width.as_bytes(), zone).map_err(|error| error.to_string())?;
        let [from, to] =
            [&self.from, &self.to].map(|time| time.resolve_in(now, width.zone().unwrap_or(&TimeZone::UTC)));
        Ok((from..to, width))
    }
}

pub(super) fn read(tables: &[&Table], rules: &Rules) -> Result<Vec<WarmJob>> {
    let mut jobs = tables.iter().map(|table| job(table, rules)).collect::<Result<Vec<_>>>()?;
    // Given names go first, so that a derived one never takes theirs.
    let mut order: Vec<_> = (0..jobs.len()).collect();
    order.sort_by_key(|&index| tables[index].entry("name").is_none());
    let mut taken = Vec::new();
    for index in order {
        let job = &mut jobs[index];
        if let Some(entry) = tables[index].entry("name").filter(|_| taken.contains(&job.name)) {
            return Err(entry.error("another warm job has this name"));
        }
        let numbered = (2..).map(|number| format!("{}-{number}", job.name));
        let free = std::iter::once(job.name.clone()).chain(numbered).find(|name| !taken.contains(name));
        job.name = free.unwrap_or_default();
        taken.push(job.name.clone());
    }
    Ok(jobs)
}

fn job(table: &Table, rules: &Rules) -> Result<WarmJob> {
    super::check_keys(table, "warm", &[&["name", "keys", "series", "every", "jitter"], RANGE_KEYS])?;
    super::check_needs(table, "series", RANGE_KEYS)?;
    let keys = table.list("keys")?;
    let series = table.list("series")?;
    let first = keys.first().or(series.first()).ok_or_else(|| table.error("a warm job needs `keys` or `series`"))?;
    let name = table.optional("name", |name| Ok(name.text.clone()))?.filter(|name| !name.is_empty());
    Ok(WarmJob {
        name: name.as_ref().unwrap_or(&first.text).replace(char::is_control, "_"),
        keys: targets(&keys, "keys", |key| rules.key_rule(key).map(|rule| &rule.namespace))?,
        series: targets(&series, "series", |name| rules.series_rule(name).map(|rule| &rule.namespace))?,
        range: (!series.is_empty()).then(|| range(table)).transpose()?,
        every: table.required("every")?.positive_duration()?,
        jitter: table.optional("jitter", Given::duration)?.unwrap_or_default(),
    })
}

fn targets<'r>(
    names: &[&Given],
    section: &str,
    namespace: impl Fn(&[u8]) -> Option<&'r Namespace>,
) -> Result<Vec<Vec<u8>>> {
    let targets = names.iter().map(|given| {
        let name = given.text.as_bytes();
        let unloadable = |why: &str| given.error(format_args!("`{}` cannot be loaded: {why}", given.text));
        let namespace = namespace(name).ok_or_else(|| unloadable(&format!("no [[{section}]] rule matches it")))?;
        let is_capture = |capture: &String| given.text.contains(&format!("{{{capture}}}"));
        if given.text.ends_with('*') || given.text.contains("${") || namespace.pattern.names.iter().any(is_capture) {
            return Err(unloadable("a warm job takes whole names, without a *, a {name} or a variable"));
        }
        let request = namespace.request(name, Some(&(Time(0)..Time(1))), None);
        request.map_err(|problem| unloadable(&format!("it matches `{}`, but {problem}", namespace.label.text)))?;
        Ok(name.to_vec())
    });
    targets.collect()
}

fn range(table: &Table) -> Result<WarmRange> {
    let time = |given: &Given| given.parse("a time", |text| TimeSpec::parse(text.as_bytes()));
    let given_from = table.required("from")?;
    let from = time(given_from)?;
    let to = table.optional("to", time)?.map_or_else(|| time(&Given::new("now", "to")), Ok)?;
    let given_width = table.required("width")?;
    let range = WarmRange { from, to, width: given_width.text.trim().to_owned() };
    let (Range { start, end }, width) = range.resolve(Time::now(), None).map_err(|cause| given_width.error(cause))?;
    if start > end {
        return Err(given_from.error("this is later than `to`"));
    }
    let buckets = width.number_at(end.ceil_seconds() - 1) - width.number_at(start.floor_seconds()) + 1;
    if buckets > MAX_BUCKETS as i64 {
        return Err(given_width.error(format_args!("the range has {buckets} buckets, and the most is {MAX_BUCKETS}")));
    }
    Ok(range)
}
