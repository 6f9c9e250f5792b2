//! Text with `{name}` holes, in which `{{` and `}}` are literal braces.

use crate::config::error::nearest;

/// Literal text and holes in turn. A literal may be empty.
#[derive(Clone, Debug)]
pub(in crate::config) struct Template<Hole> {
    pub head: String,
    /// Each hole with the literal after it.
    pub holes: Vec<(Hole, String)>,
}

impl<Hole> Template<Hole> {
    pub fn last_literal(&mut self) -> &mut String {
        self.holes.last_mut().map_or(&mut self.head, |(_, literal)| literal)
    }

    /// For each hole, all the literal text before it and after it.
    pub fn sides(&self) -> impl Iterator<Item = (String, String)> {
        let literals: Vec<_> =
            [&*self.head].into_iter().chain(self.holes.iter().map(|(_, literal)| &**literal)).collect();
        (1..literals.len()).map(move |place| (literals[..place].concat(), literals[place..].concat()))
    }
}

impl Template<String> {
    /// Errors do not repeat the text, which may be a URL with a token.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut template = Self { head: String::new(), holes: Vec::new() };
        let mut rest = text;
        while let Some(character) = rest.chars().next() {
            rest = &rest[character.len_utf8()..];
            if matches!(character, '{' | '}') {
                if let Some(after_pair) = rest.strip_prefix(character) {
                    rest = after_pair;
                } else {
                    let hole = rest.split_once('}').filter(|(name, _)| character == '{' && is_name(name));
                    let (name, after) = hole.ok_or(
                        "a brace is not part of a {name} made of letters, digits, _ and -; a literal one is {{ or }}",
                    )?;
                    template.holes.push((name.to_owned(), String::new()));
                    rest = after;
                    continue;
                }
            }
            template.last_literal().push(character);
        }
        Ok(template)
    }

    /// For a pattern or a tag, where `${name}` is a slip for `{name}`, and `$${name}` has a literal `$`.
    pub fn parse_without_variables(text: &str) -> Result<Self, String> {
        let mut template = Self::parse(text)?;
        let mut before = &mut template.head;
        for (name, literal) in &mut template.holes {
            if before.ends_with("$$") {
                before.pop();
            } else if before.ends_with('$') {
                return Err(format!(
                    "variables are not expanded here; write {{{name}}} for a capture, or $${{{name}}} for a $ before it"
                ));
            }
            before = literal;
        }
        Ok(template)
    }

    /// Reads text in which every brace that is not part of a `{name}` is literal.
    pub fn parse_with_bare_braces(text: &str) -> Self {
        let mut pieces = text.split('{');
        let mut template = Self { head: pieces.next().unwrap_or_default().to_owned(), holes: Vec::new() };
        for piece in pieces {
            match piece.split_once('}').filter(|(name, _)| is_name(name)) {
                Some((name, literal)) => template.holes.push((name.to_owned(), literal.to_owned())),
                None => template.last_literal().extend(["{", piece]),
            }
        }
        template
    }

    /// Replaces each hole's name by its place among `names`.
    pub fn bind(self, names: &[&str]) -> Result<Template<usize>, String> {
        let holes = self.holes.into_iter().map(|(name, literal)| place_of(&name, names).map(|place| (place, literal)));
        Ok(Template { head: self.head, holes: holes.collect::<Result<_, _>>()? })
    }
}

impl Template<usize> {
    pub fn fill(&self, values: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut filled = self.head.as_bytes().to_vec();
        for (index, literal) in &self.holes {
            filled.extend_from_slice(values[*index].as_ref());
            filled.extend_from_slice(literal.as_bytes());
        }
        filled
    }
}

pub(super) fn place_of(name: &str, names: &[&str]) -> Result<usize, String> {
    names.iter().position(|known| *known == name).ok_or_else(|| match nearest(name, names.iter().copied()) {
        Some(nearest) => format!("unknown name {{{name}}}; the nearest is {{{nearest}}}"),
        None if names.is_empty() => format!("unknown name {{{name}}}; `match` captures nothing"),
        None => format!("unknown name {{{name}}}; the choices are {{{}}}", names.join("}, {")),
    })
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c))
}

/// The template's text with `cover` in place of each literal, but for the `$` of a variable.
pub(in crate::config) fn mask(text: &str, cover: &str) -> String {
    let Ok(template) = Template::parse(text) else { return cover.to_owned() };
    let covered = |literal: &str| match literal {
        "" | "$" => literal.to_owned(),
        _ if literal.ends_with('$') => format!("{cover}$"),
        _ => cover.to_owned(),
    };
    let holes = template.holes.iter().map(|(name, literal)| format!("{{{name}}}{}", covered(literal)));
    holes.fold(covered(&template.head), |text, hole| text + &hole)
}
