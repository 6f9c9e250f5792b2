//! Keeping a name between the quotes that a rule's query puts around it.
//!
//! A name that could close them is refused, not escaped: PromQL, SQL and OData each escape in their own way.

use percent_encoding::percent_decode_str;

const QUOTES: &[u8] = b"\"'`";

/// The kinds of quote that stand on both sides of a name.
#[derive(Default)]
pub(super) struct Quotes(Vec<u8>);

impl Quotes {
    /// Does not pair them up, which would take the query's grammar.
    pub fn around(before: &[u8], after: &[u8]) -> Self {
        Self(QUOTES.iter().copied().filter(|quote| before.contains(quote) && after.contains(quote)).collect())
    }

    /// Within the name's own parameter of a URL or a form.
    pub fn in_parameter(before: &str, after: &str) -> Self {
        let decode = |text: Option<&str>| percent_decode_str(text.unwrap_or_default()).collect::<Vec<_>>();
        Self::around(&decode(before.rsplit('&').next()), &decode(after.split('&').next()))
    }

    /// Within the name's own JSON string, which may hold a query in another language.
    pub fn in_json_string(before: &str, after: &str) -> Self {
        // Tells the escaped quotes, which are the query's, from those that end a string.
        const ENDS_STRING: &str = "\0";
        let decode =
            |text: &str| text.replace(r"\\", "").replace('"', ENDS_STRING).replace(&format!("\\{ENDS_STRING}"), "\"");
        let (before, after) = (decode(before), decode(after));
        let (before, after) = (before.rsplit(ENDS_STRING).next(), after.split(ENDS_STRING).next());
        Self::around(before.unwrap_or_default().as_bytes(), after.unwrap_or_default().as_bytes())
    }

    pub fn check(&self, name: &[u8]) -> Result<(), &'static str> {
        if !self.0.is_empty() && name.iter().any(|byte| *byte == b'\\' || self.0.contains(byte)) {
            return Err("the rule puts the name between quotes, so it may not hold such a quote or a backslash");
        }
        Ok(())
    }
}
