//! `${NAME}` in the file. No error repeats a variable's value or the text around it: either may be a secret.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};

use super::Environment;

/// All but RFC 3986's unreserved characters.
pub(super) const URL_TEXT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const CREDENTIALS: &AsciiSet = &URL_TEXT.remove(b':');
const PATH: &AsciiSet = &URL_TEXT.remove(b'/').remove(b':').remove(b'@').remove(b',').remove(b'=');
/// For a value that is itself part of a URL's structure.
const STRUCTURE: &AsciiSet = &CONTROLS.add(b'{').add(b'}');

const LITERAL: &str = "for a $ that starts no variable, write $$";

/// Replaces each `${NAME}` by what `encode` makes of its value, given the text before and after it.
///
/// Refuses what would otherwise be taken literally: `$NAME`, and `${name}` for one of a rule's `captures`. Where a `$`
/// would start one of these, `$$` is a `$`. Anywhere else it is just itself, as in `pa$$word` or `$filter`.
pub(super) fn expand(
    text: &str,
    captures: &[&str],
    environment: &Environment,
    encode: impl Fn(&str, &str, &str) -> String,
) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('$') {
        expanded += before;
        rest = after;
        let is_bare = |text| is_bare_name(&expanded, text, environment);
        if let Some(escaped) = after.strip_prefix('$').filter(|text| text.starts_with('{') || is_bare(text)) {
            expanded.push('$');
            rest = escaped;
        } else if let Some(reference) = after.strip_prefix('{') {
            let (name, after) = reference.split_once('}').unwrap_or_default();
            if captures.contains(&name) {
                return Err(format!("${{...}} is for environment variables; write {{{name}}}, without the $"));
            }
            expanded += &encode(value(name, environment)?, &expanded, after);
            rest = after;
        } else if is_bare(after) {
            return Err(format!("a variable needs braces, as in ${{NAME}}; {LITERAL}"));
        } else {
            expanded.push('$');
        }
    }
    Ok(expanded + rest)
}

pub(super) fn in_header(text: &str, environment: &Environment) -> Result<Vec<u8>, String> {
    Ok(expand(text, &[], environment, |value, _, _| value.trim().to_owned())?.trim().into())
}

/// Encodes each value as its place requires.
pub(super) fn in_url(text: &str, captures: &[&str], environment: &Environment) -> Result<String, String> {
    expand(text, captures, environment, |value, before, after| {
        percent_encode(value.trim().as_bytes(), encoding(before, after)).to_string()
    })
}

/// What to encode in a value that stands between these parts of a URL.
fn encoding(before: &str, after: &str) -> &'static AsciiSet {
    let Some((_, location)) = before.split_once("://") else { return STRUCTURE };
    if let Some((_, query)) = location.split_once('?') {
        let parameter = query.rsplit('&').next().unwrap_or_default();
        return if parameter.contains('=') { URL_TEXT } else { STRUCTURE };
    }
    let rest_of_authority = after.split(['/', '?']).next().unwrap_or_default();
    match (location.contains('/'), rest_of_authority.contains('@')) {
        (true, _) => PATH,
        (false, true) => CREDENTIALS,
        (false, false) => STRUCTURE,
    }
}

/// Without the line end that `echo`, or an env file saved on Windows, leaves on it.
pub(super) fn value<'e>(name: &str, environment: &'e Environment) -> Result<&'e str, String> {
    if name.is_empty() || !name.chars().all(is_in_name) {
        return Err(format!("a variable is ${{NAME}}, in letters, digits and _, and has no default; {LITERAL}"));
    }
    let value = environment.get(OsStr::new(name)).map(|value| value.as_bytes());
    let value = value.filter(|value| !value.trim_ascii().is_empty());
    let value = value.ok_or_else(|| format!("the variable {name} is not set"))?;
    let text = str::from_utf8(value).map_err(|_| format!("the variable {name} is not UTF-8"))?;
    Ok(text.trim_end_matches(['\r', '\n']))
}

/// Whether a `$` between these texts names a variable as a shell would.
fn is_bare_name(before: &str, after: &str, environment: &Environment) -> bool {
    let name = after.split(|c| !is_in_name(c)).next().unwrap_or_default();
    let starts_word = !before.ends_with(|c: char| c.is_alphanumeric() || c == '$');
    (name.len() > 1 && environment.contains_key(OsStr::new(name))) || (starts_word && is_in_capitals(name))
}

/// Whether a whole password is a variable that nothing expanded, in the spelling of a shell, Kubernetes, Windows or a
/// template engine, or just by its name.
pub(super) fn is_placeholder(password: &str, environment: &Environment) -> bool {
    const MARKS: [(&str, &str); 6] = [("${{", "}}"), ("${", "}"), ("$(", ")"), ("{{", "}}"), ("{", "}"), ("%", "%")];
    let password = password.trim().trim_matches(['"', '\'']);
    let is_set = |name: &str| environment.contains_key(OsStr::new(name));
    let marked = MARKS.iter().find_map(|(open, close)| password.strip_prefix(open)?.strip_suffix(close));
    match marked.or(password.strip_prefix('$')) {
        Some(inner) => {
            let name = inner.split(':').next().unwrap_or_default().trim();
            is_in_capitals(name) || is_set(name)
        }
        None => is_in_capitals(password) && is_set(password),
    }
}

fn is_in_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// As variables are named by custom.
fn is_in_capitals(name: &str) -> bool {
    name.len() > 1
        && name.starts_with(|c: char| c.is_ascii_uppercase())
        && name.chars().all(|c| is_in_name(c) && !c.is_ascii_lowercase())
}
