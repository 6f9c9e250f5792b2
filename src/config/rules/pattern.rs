//! A rule's `match`, in which each `{name}` takes one or more bytes, as few as it can, and a final `*` the rest.
//!
//! Taking each inner literal at its first occurrence leaves the most room for the rest. So there is nothing to
//! backtrack over, and matching is linear in the key's length.

use memchr::memmem::Finder;

use super::template::Template;

#[derive(Clone, Debug)]
pub(super) struct Pattern {
    pub names: Vec<String>,
    pub prefix: Vec<u8>,
    /// The literal after each capture, but for one that ends the pattern.
    inner: Vec<Finder<'static>>,
    /// What follows the last capture, unless a `*` does.
    pub suffix: Vec<u8>,
    ends_in_star: bool,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let body = text.trim_end_matches('*');
        if text.is_empty() {
            return Err("the pattern is empty; * matches every name".to_owned());
        }
        if body.contains('*') {
            return Err(format!("only a final * is a wildcard; write {:?}", name_inner_stars(text)));
        }
        let template = Template::parse_without_variables(body)?;
        let (names, mut literals): (Vec<_>, Vec<_>) = template.holes.into_iter().unzip();
        if let Some((_, name)) = names.iter().enumerate().find(|(index, name)| names[..*index].contains(name)) {
            return Err(format!("{{{name}}} is captured twice"));
        }
        // In `k:{id}*`, one byte is never what is meant, so the capture takes the rest.
        let ends_in_star = body != text && !literals.last().is_some_and(String::is_empty);
        let suffix = if ends_in_star { Vec::new() } else { literals.pop().unwrap_or_default().into_bytes() };
        let inner = literals.iter().map(|literal| Finder::new(literal).into_owned()).collect();
        Ok(Self { names, prefix: template.head.into_bytes(), inner, suffix, ends_in_star })
    }

    /// Names that stand for all that match: if other patterns match these, they match them all.
    ///
    /// No literal holds the byte 0xff, so only a capture or a `*` can take it, and either would take any other text.
    pub fn witnesses(&self) -> Vec<Vec<u8>> {
        const ANY: &[u8] = b"\xff";
        let mut literals = vec![self.prefix.as_slice()];
        literals.extend(self.inner.iter().map(Finder::needle));
        literals.extend((literals.len() == self.names.len()).then_some(self.suffix.as_slice()));
        let shortest = literals.join(ANY);
        let longer = self.ends_in_star.then(|| [&shortest, ANY].concat());
        std::iter::once(shortest).chain(longer).collect()
    }

    pub fn longest_inner_literal(&self) -> &[u8] {
        self.inner.iter().map(Finder::needle).max_by_key(|literal| literal.len()).unwrap_or_default()
    }

    /// For a key that is known to start with the prefix and end with the suffix.
    pub fn matches_between_ends(&self, key: &[u8]) -> bool {
        self.split_between_ends(key, |_| ()).is_some()
    }

    /// In the order of `names`.
    pub fn captures<'k>(&self, key: &'k [u8]) -> Option<Vec<&'k [u8]>> {
        if !key.starts_with(&self.prefix) || !key.ends_with(&self.suffix) {
            return None;
        }
        let mut captures = Vec::with_capacity(self.names.len());
        self.split_between_ends(key, |capture| captures.push(capture))?;
        Some(captures)
    }

    fn split_between_ends<'k>(&self, key: &'k [u8], mut capture: impl FnMut(&'k [u8])) -> Option<()> {
        let mut rest = key.get(self.prefix.len()..key.len() - self.suffix.len())?;
        if self.names.is_empty() {
            return (self.ends_in_star || rest.is_empty()).then_some(());
        }
        for literal in &self.inner {
            let end = 1 + literal.find(rest.get(1..)?)?;
            capture(&rest[..end]);
            rest = &rest[end + literal.needle().len()..];
        }
        if self.ends_in_star {
            return Some(());
        }
        (!rest.is_empty()).then(|| capture(rest))
    }
}

/// The pattern with a capture in place of each `*` but a final one.
fn name_inner_stars(text: &str) -> String {
    let inner = text.trim_end_matches('*');
    let mut literals = inner.split('*');
    let head = literals.next().unwrap_or_default().to_owned();
    let named = literals.filter(|literal| !literal.is_empty()).zip(1..);
    named.fold(head, |text, (literal, number)| format!("{text}{{part{number}}}{literal}")) + &text[inner.len()..]
}
