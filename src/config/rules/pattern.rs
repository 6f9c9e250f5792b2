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
    ending: Ending,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    Exact,
    Star,
    /// As in `k:{id}*`. One byte is never what is meant, so the capture takes the rest, less this many `*` if the key
    /// ends in them too.
    StarsAfterCapture(usize),
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let body = text.trim_end_matches('*');
        let template = Template::parse(body)?;
        if template.holes.is_empty() && template.head.contains('*') {
            return Err(format!("only a final * is a wildcard; write {:?}", name_inner_stars(text)));
        }
        let (names, mut literals): (Vec<_>, Vec<_>) = template.holes.into_iter().unzip();
        if let Some((_, name)) = names.iter().enumerate().find(|(index, name)| names[..*index].contains(name)) {
            return Err(format!("{{{name}}} is captured twice"));
        }
        let ending = match text.len() - body.len() {
            0 => Ending::Exact,
            stars if literals.last().is_some_and(String::is_empty) => Ending::StarsAfterCapture(stars),
            _ => Ending::Star,
        };
        let suffix = if ending == Ending::Star { Vec::new() } else { literals.pop().unwrap_or_default().into_bytes() };
        let inner = literals.iter().map(|literal| Finder::new(literal).into_owned()).collect();
        Ok(Self { names, prefix: template.head.into_bytes(), inner, suffix, ending })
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
            return (self.ending == Ending::Star || rest.is_empty()).then_some(());
        }
        for literal in &self.inner {
            let end = 1 + literal.find(rest.get(1..)?)?;
            capture(&rest[..end]);
            rest = &rest[end + literal.needle().len()..];
        }
        match self.ending {
            Ending::Star => return Some(()),
            Ending::StarsAfterCapture(stars) if rest.len() > stars => {
                let (name, end) = rest.split_at(rest.len() - stars);
                if end.iter().all(|&byte| byte == b'*') {
                    rest = name;
                }
            }
            _ => {}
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
