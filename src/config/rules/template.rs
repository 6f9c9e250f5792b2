//! Text with `{name}` holes, in which `{{` and `}}` are literal braces.

use crate::config::error::nearest;

/// Literal text and holes in turn. A literal may be empty.
#[derive(Clone, Debug)]
pub(super) struct Template<Hole> {
    pub head: String,
    /// Each hole with the literal after it.
    pub holes: Vec<(Hole, String)>,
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
            template.holes.last_mut().map_or(&mut template.head, |(_, literal)| literal).push(character);
        }
        Ok(template)
    }

    /// Replaces each hole's name by its place among `names`.
    pub fn bind(self, names: &[&str]) -> Result<Template<usize>, String> {
        let holes = self.holes.into_iter().map(|(name, literal)| match names.iter().position(|known| *known == name) {
            Some(index) => Ok((index, literal)),
            None => Err(match nearest(&name, names.iter().copied()) {
                Some(nearest) => format!("unknown name {{{name}}}; the nearest is {{{nearest}}}"),
                None => format!("unknown name {{{name}}}; `match` captures nothing"),
            }),
        });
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

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c))
}

/// The template's text with `cover` in place of each literal.
pub(in crate::config) fn mask(text: &str, cover: &str) -> String {
    let Ok(template) = Template::parse(text) else { return cover.to_owned() };
    let covered = |literal: &str| if literal.is_empty() { "" } else { cover };
    let holes = template.holes.iter().map(|(name, literal)| format!("{{{name}}}{}", covered(literal)));
    holes.fold(covered(&template.head).to_owned(), |text, hole| text + &hole)
}
