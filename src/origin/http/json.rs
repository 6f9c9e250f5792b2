//! Looking inside JSON without building a tree, so that records keep their own text and numbers every digit.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// A JSON pointer (RFC 6901), split into its steps.
pub struct Pointer(Vec<String>);

impl Pointer {
    pub fn new(text: &str) -> Self {
        Self(text.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~")).collect())
    }

    pub fn find<'a>(&self, root: &'a RawValue) -> Option<&'a RawValue> {
        self.0.iter().try_fold(root, |parent, step| child(parent, step))
    }
}

/// An object's member, or an array's element if `step` is an index.
pub fn child<'a>(parent: &'a RawValue, step: &str) -> Option<&'a RawValue> {
    let (wanted, mut found) = (step.parse().ok(), None);
    for_each_child(parent, |key, value| {
        let matches = match key {
            Key::Name(name) => string(name).is_some_and(|name| name == step),
            Key::Index(index) => Some(index) == wanted,
        };
        if matches {
            found = Some(value);
        }
    });
    found
}

pub fn is_array(value: &RawValue) -> bool {
    value.get().starts_with('[')
}

/// Whether the value is `null`, `false`, `0`, or an empty string, array or object.
pub fn is_blank(value: &RawValue) -> bool {
    match value.get().as_bytes() {
        b"null" | b"false" | b"0" | b"\"\"" => true,
        [b'[' | b'{', inside @ .., _] => inside.trim_ascii_start().is_empty(),
        _ => false,
    }
}

/// The content of a string, or `None` for any other value.
pub fn string(value: &RawValue) -> Option<Cow<'_, str>> {
    let content = value.get().strip_prefix('"')?.strip_suffix('"')?;
    if content.contains('\\') { serde_json::from_str(value.get()).ok().map(Cow::Owned) } else { Some(content.into()) }
}

pub enum Key<'a> {
    Name(&'a RawValue),
    Index(usize),
}

/// Visits the members of an object or the elements of an array. Other values have none.
pub fn for_each_child<'a>(parent: &'a RawValue, visit: impl FnMut(Key<'a>, &'a RawValue)) {
    // A raw value is valid JSON, so the only possible error is that it has no children.
    let _ = parent.deserialize_any(Children(visit));
}

struct Children<F>(F);

impl<'a, F: FnMut(Key<'a>, &'a RawValue)> Visitor<'a> for Children<F> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object or an array")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut members: M) -> Result<(), M::Error> {
        while let Some((name, value)) = members.next_entry()? {
            self.0(Key::Name(name), value);
        }
        Ok(())
    }

    fn visit_seq<S: SeqAccess<'a>>(mut self, mut elements: S) -> Result<(), S::Error> {
        let mut index = 0;
        while let Some(value) = elements.next_element()? {
            self.0(Key::Index(index), value);
            index += 1;
        }
        Ok(())
    }
}
