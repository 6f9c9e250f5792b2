//! Which rule a key gets, what it captures, and where a capture can end up in a URL.

use std::sync::{Arc, LazyLock};

use percent_encoding::percent_decode_str;
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value as Json, json};

use super::file;
use crate::config::Rules;
use crate::units::Time;

/// A pattern, given as the literals around its captures, as a rule that has each capture as a tag.
fn rule(literals: &[String]) -> String {
    let holes: Vec<_> = (1..literals.len()).map(|number| format!("{{c{number}}}")).collect();
    let escaped = literals.iter().map(|literal| literal.replace('{', "{{").replace('}', "}}"));
    let text: String =
        escaped.enumerate().map(|(index, literal)| literal + holes.get(index).map_or("", String::as_str)).collect();
    format!("[[keys]]\nmatch = '{text}'\ntags = {holes:?}\n")
}

/// Backtracking that tries the shortest capture first.
fn model(literals: &[String], key: &[u8]) -> Option<Vec<Vec<u8>>> {
    let rest = key.strip_prefix(literals[0].as_bytes())?;
    if literals.len() == 1 {
        return rest.is_empty().then(Vec::new);
    }
    (1..=rest.len()).find_map(|end| Some([vec![rest[..end].to_vec()], model(&literals[1..], &rest[end..])?].concat()))
}

fn check_against_model(patterns: &[Vec<String>], keys: &[String]) {
    // An empty pattern is refused, and so is one that earlier ones hide.
    let is_reached =
        |index: usize| patterns[..index].iter().all(|it| model(it, patterns[index].join("?").as_bytes()).is_none());
    let patterns: Vec<_> = (0..patterns.len())
        .filter(|&index| patterns[index] != [""] && is_reached(index))
        .map(|index| &patterns[index])
        .collect();
    let sections = patterns.iter().zip(1..).map(|(pattern, number)| format!("{}ttl = '{number}s'\n", rule(pattern)));
    let rules = file(sections.collect::<String>()).settings().rules;
    for key in keys.iter().map(String::as_bytes) {
        let expected = patterns.iter().zip(1..).find_map(|(pattern, number)| Some((number, model(pattern, key)?)));
        let found = rules.key_rule(key).map(|rule| (rule.ttl.unwrap().as_secs(), rule.namespace.tags(key)));
        assert_eq!(found, expected, "{}", key.escape_ascii());
    }
}

/// Every name of up to five of the letters a, b and c.
fn short_names() -> impl Iterator<Item = Vec<u8>> {
    let name = |length, number: usize| (0..length).map(|place| b"abc"[number / 3_usize.pow(place) % 3]).collect();
    (0..=5).flat_map(move |length| (0..3_usize.pow(length)).map(move |number| name(length, number)))
}

static WEB: LazyLock<Arc<Rules>> = LazyLock::new(|| {
    file("[[keys]]\nmatch = '{a}|{b}'\nurl = 'http://origin:81/v1/{a}/x?q={b}&fixed=1'").settings().rules
});

static SEARCH: LazyLock<Arc<Rules>> = LazyLock::new(|| {
    let body = r#"{"text":"\"{name}","bare":{name},"range":{"of":[{start},{end_date}]}}"#;
    file(format!("[[series]]\nmatch = '{{name}}'\nurl = 'http://h'\ntime = '/t'\nbody = '{body}'")).settings().rules
});

fn is_dots(piece: &[u8]) -> bool {
    piece == b"." || piece == b".." || piece.starts_with(b"..;")
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_first_rule_and_its_captures_agree_with_backtracking(
        patterns in vec(vec("[ab{}]{0,2}", 1..5), 1..12),
        keys in vec("[ab{}]{0,9}", 40),
    ) {
        check_against_model(&patterns, &keys);
    }

    #[test]
    fn a_rule_is_refused_exactly_when_no_name_reaches_it(parts in vec((vec("[ab@]", 1..4), any::<bool>()), 2..5)) {
        let rules = parts.iter().map(|(parts, star)| {
            let parts = parts.iter().zip(0..).map(|(part, number)| part.replace('@', &format!("{{c{number}}}")));
            format!("[[keys]]\nmatch = '{}{}'\n", parts.collect::<String>(), if *star { "*" } else { "" })
        });
        let rules: Vec<_> = rules.collect();
        let alone: Vec<_> = rules.iter().map(|rule| file(rule).settings().rules).collect();
        let first_match = |name: Vec<u8>| alone.iter().position(|rule| rule.key_rule(&name).is_some());
        let reached: Vec<_> = short_names().filter_map(first_match).collect();
        let start = file(rules.concat());
        match (0..rules.len()).find(|index| !reached.contains(index)) {
            Some(hidden) => start.fails_with(&format!(":{}: match: this rule never applies", 2 * hidden + 2)),
            None => _ = start.settings(),
        }
    }

    #[test]
    fn a_final_star_takes_whatever_the_shortest_captures_leave(
        head in "[ab]{0,2}",
        inner in vec("[ab]{1,2}", 0..3),
        key in "[ab]{0,9}",
    ) {
        let literals = [vec![head], inner].concat();
        let rules = file(rule(&literals).replacen("'\n", "*'\n", 1)).settings().rules;
        let key = key.as_bytes();
        let expected = (0..=key.len()).find_map(|end| model(&literals, &key[..end]));
        prop_assert_eq!(rules.key_rule(key).map(|rule| rule.namespace.tags(key)), expected);
    }

    #[test]
    fn a_name_stays_one_json_value_in_a_body(name in "[0-9\"\\\\{},:e. \n\\[\\]é-]{1,8}") {
        let request = SEARCH.series_rule(name.as_bytes()).unwrap().namespace.request(name.as_bytes(), Some(&(Time(0)..Time(0))), None);
        let body: Json = serde_json::from_slice(&request.unwrap().body.unwrap()).unwrap();
        let number = serde_json::from_str::<Json>(&name).ok().filter(|json| json.is_number() && name.trim() == name);
        let bare = number.unwrap_or(name.clone().into());
        prop_assert_eq!(body, json!({"text": format!("\"{name}"), "bare": bare, "range": {"of": [0, "1970-01-01"]}}));
    }

    #[test]
    fn rules_that_differ_only_inside_agree_with_backtracking(
        inner in vec("[abc]{1,4}", 4..12),
        keys in vec("p[abc]{0,9}s", 40),
    ) {
        let patterns: Vec<_> = inner.into_iter().map(|inner| vec!["p".into(), inner, "s".into()]).collect();
        check_against_model(&patterns, &keys);
    }

    #[test]
    fn a_capture_stays_in_its_segment_or_parameter(
        segment in vec(prop::sample::select(b"....//\\?#@%2e:; \r\n\t\0\xff".as_slice()), 1..6),
        value in vec(any::<u8>(), 1..12),
    ) {
        let key = [segment.as_slice(), b"|", &value].concat();
        let url = WEB.key_rule(&key).unwrap().namespace.request(&key, None, None).map(|request| request.url);
        prop_assert_eq!(url.is_err(), segment.split(|byte| b"/\\".contains(byte)).any(is_dots));
        if let Ok(url) = url {
            let decode = |text| percent_decode_str(text).collect::<Vec<_>>();
            prop_assert_eq!((url.authority(), url.fragment()), ("origin:81", None));
            let segments: Vec<_> = url.path_segments().unwrap().map(decode).collect();
            prop_assert_eq!(segments, [b"v1".as_slice(), &segment, b"x"]);
            let parameters: Vec<_> = url.query().unwrap().split(['&', '=', '+', ';']).map(decode).collect();
            prop_assert_eq!(parameters, [b"q".as_slice(), &value, b"fixed", b"1"]);
        }
    }
}

#[test]
fn hundreds_of_rules_keep_their_order() {
    let patterns: Vec<_> = (0..300).rev().map(|number| vec![format!("app:{number}"), String::new()]).collect();
    let keys: Vec<_> = (0..400).map(|number| format!("app:{number}x")).collect();
    check_against_model(&patterns, &keys);
}

#[test]
fn a_key_that_would_stall_backtracking_is_refused() {
    let rules = file("[[keys]]\nmatch = '{a}a{b}a{c}a{d}a{e}a{f}b{g}'").settings().rules;
    assert!(rules.key_rule(&vec![b'a'; 1 << 20]).is_none());
}

#[test]
fn a_capture_before_a_final_star_takes_the_rest() {
    let rules = file("[[keys]]\nmatch = 'k:{id}*'\ntags = ['{id}']").settings().rules;
    let capture = |key: &str| rules.key_rule(key.as_bytes()).map(|rule| rule.namespace.tags(key.as_bytes()).concat());
    for (key, id) in [("k:42", "42"), ("k:42*", "42*"), ("k:*", "*")] {
        assert_eq!(capture(key), Some(id.into()));
    }
    assert_eq!(capture("k:"), None);
}

#[test]
fn a_doubled_dollar_before_a_capture_is_one_dollar() {
    let rules = file("[[keys]]\nmatch = 'under:$${sum}'\ntags = ['$${sum}', 'US$']").settings().rules;
    assert_eq!(rules.key_rule(b"under:$5").unwrap().namespace.tags(b"under:$5"), [&b"$5"[..], b"US$"]);
}

#[test]
fn dots_from_several_sources_cannot_make_a_segment() {
    for path in ["{a}{b}", ".{a}/{b}x", "%2E{a}?{b}"] {
        let rules = file(format!("[[keys]]\nmatch = '{{a}}:{{b}}'\nurl = 'http://h/v1/{path}'")).settings().rules;
        let error = rules.key_rule(b".:.").unwrap().namespace.request(b".:.", None, None).err().unwrap();
        assert!(error.contains("`..` segment"), "{path}");
    }
}

#[test]
fn dots_that_a_second_decoding_would_reveal_get_no_url() {
    for key in ["%2e%2e%2fup|x", "a%5c..|x", "%252e%252e/up|x"].map(str::as_bytes) {
        assert!(WEB.key_rule(key).unwrap().namespace.request(key, None, None).is_err());
    }
}

#[test]
fn a_rule_cannot_spell_a_dot_segment_itself() {
    file("[[keys]]\nmatch = '{a}'\nurl = 'http://h/x%2F..%2Fy/{a}'").fails_with("`..` segment");
}

#[test]
fn a_huge_name_gets_no_url() {
    let key = [b"a|".as_slice(), &[b'x'; 20_000]].concat();
    assert!(WEB.key_rule(&key).unwrap().namespace.request(&key, None, None).err().unwrap().contains("too long"));
}
