//! How a series' origin lays out its responses: where the records and their times are, and how it pages.

use crate::config::Result;
use crate::config::document::Table;
use crate::config::given::Given;
use crate::units;

pub(super) const KEYS: &[&str] = &[
    "records",
    "time",
    "time-unit",
    "time-offset",
    "next",
    "cursor",
    "cursor-parameter",
    "more",
    "page-size",
    "skip-checks",
];

/// Its texts are JSON pointers.
#[derive(Clone, Debug, Default)]
pub struct RecordLayout {
    /// To the array. Empty means the whole body.
    pub records: String,
    /// Within a record.
    pub time: String,
    pub time_unit: TimeUnit,
    /// Minutes east of UTC, for a time of day that has no offset.
    pub time_offset: Option<i64>,
    pub paging: Paging,
    /// To a flag that says whether there is another page.
    pub more: Option<String>,
    pub page_size: Option<usize>,
    pub skipped_checks: Vec<Check>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimeUnit {
    #[default]
    Seconds,
    Millis,
    Micros,
    Nanos,
}

/// Where the next page is named.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Paging {
    #[default]
    LinkHeader,
    Next {
        pointer: String,
    },
    Cursor {
        pointer: String,
        parameter: String,
    },
}

/// A guess that a response is incomplete or an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    MorePages,
    ErrorMarkers,
    TimeUnit,
    Totals,
    Warnings,
}

impl TimeUnit {
    pub const ALL: [Self; 4] = [Self::Seconds, Self::Millis, Self::Micros, Self::Nanos];

    pub fn name(self) -> &'static str {
        ["s", "ms", "us", "ns"][self as usize]
    }

    /// The unit is `10^places` nanoseconds.
    pub fn places(self) -> u32 {
        [9, 6, 3, 0][self as usize]
    }
}

impl Paging {
    pub fn pointer(&self) -> Option<&str> {
        match self {
            Self::LinkHeader => None,
            Self::Next { pointer } | Self::Cursor { pointer, .. } => Some(pointer),
        }
    }
}

impl Check {
    const ALL: [Self; 5] = [Self::MorePages, Self::ErrorMarkers, Self::TimeUnit, Self::Totals, Self::Warnings];

    pub fn name(self) -> &'static str {
        ["more-pages", "error-markers", "time-unit", "totals", "warnings"][self as usize]
    }
}

impl RecordLayout {
    pub fn checks(&self, check: Check) -> bool {
        !self.skipped_checks.contains(&check)
    }

    pub(super) fn read(table: &Table) -> Result<Self> {
        let unit = |given: &Given| Ok(TimeUnit::ALL[given.choice(&TimeUnit::ALL.map(TimeUnit::name))?]);
        let check = |given: &Given| Ok(Check::ALL[given.choice(&Check::ALL.map(Check::name))?]);
        let offset = |given: &Given| given.parse("an offset", |text| units::parse_offset(text.as_bytes()));
        Ok(Self {
            records: table.optional("records", pointer)?.unwrap_or_default(),
            time: table.optional("time", pointer)?.unwrap_or_default(),
            time_unit: table.optional("time-unit", unit)?.unwrap_or_default(),
            time_offset: table.optional("time-offset", offset)?,
            paging: paging(table)?,
            more: table.optional("more", pointer_to_one_value)?,
            page_size: table.optional("page-size", |given| given.count(1..=1_000_000_000))?,
            skipped_checks: table.list("skip-checks")?.into_iter().map(check).collect::<Result<_>>()?,
        })
    }
}

fn paging(table: &Table) -> Result<Paging> {
    super::check_needs(table, "cursor", &["cursor-parameter"])?;
    super::check_needs(table, "cursor-parameter", &["cursor"])?;
    Ok(match (table.optional("next", pointer_to_one_value)?, table.optional("cursor", pointer_to_one_value)?) {
        (Some(_), Some(_)) => return Err(table.required("cursor")?.error("give this or `next`, not both")),
        (Some(pointer), None) => Paging::Next { pointer },
        (None, Some(pointer)) => Paging::Cursor { pointer, parameter: parameter(table.required("cursor-parameter")?)? },
        (None, None) => Paging::LinkHeader,
    })
}

fn parameter(given: &Given) -> Result<String> {
    match given.text.trim() {
        name if name.is_empty() || name.contains(['?', '&', '=']) => {
            Err(given.expected(r#"a query parameter's bare name, as in "after""#))
        }
        name => Ok(percent_encoding::percent_decode_str(name).decode_utf8_lossy().into_owned()),
    }
}

fn pointer_to_one_value(given: &Given) -> Result<String> {
    let pointer = pointer(given)?;
    if pointer.is_empty() || pointer.split('/').any(|step| step == "*") {
        return Err(given.expected("a JSON pointer to one value; an array's last element is -1, as in /data/-1/id"));
    }
    Ok(pointer)
}

fn pointer(given: &Given) -> Result<String> {
    let text = &given.text;
    if !text.is_empty() && !text.starts_with('/') {
        return Err(given.expected(format_args!("a JSON pointer; write {:?}", as_pointer(text))));
    }
    if text.split('~').skip(1).any(|escaped| !escaped.starts_with(['0', '1'])) {
        return Err(given.expected("a JSON pointer, in which ~ is written as ~0"));
    }
    Ok(text.clone())
}

/// The pointer for a path as JSONPath, jq or JavaScript spell it, such as `$.data[*]["a.b"]`.
fn as_pointer(path: &str) -> String {
    let mut rest = path.trim().trim_start_matches(['$', '#']).replace("[]", "[*]");
    let mut pointer = String::new();
    while let Some(start) = rest.find(|c| !"./[]".contains(c)) {
        let from_step = &rest[start..];
        let quoted = ['"', '\''].into_iter().find_map(|quote| from_step.strip_prefix(quote)?.split_once(quote));
        let (step, after) = quoted
            .unwrap_or_else(|| from_step.split_at(from_step.find(['.', '/', '[', ']']).unwrap_or(from_step.len())));
        pointer.extend(["/", &step.replace('~', "~0").replace('/', "~1")]);
        rest = after.to_owned();
    }
    pointer
}
