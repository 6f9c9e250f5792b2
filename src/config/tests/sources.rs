//! Flags, variables, the file, and what is printed about them.

use std::time::Duration;

use super::{file, flags};
use crate::config::{Address, Invocation, NearMode, Secret, WhenBackendIsDown, catalog};

const EXAMPLE: &str = include_str!("../../../config/larder.toml");

#[test]
fn defaults_are_safe_and_need_nothing_installed() {
    let settings = flags(&[]).settings();
    assert_eq!(settings.listen[0].address.to_string(), "127.0.0.1:6380");
    assert_eq!(settings.backend.to_string(), "embedded");
    assert!(settings.protected_mode && settings.password.is_none() && settings.admin_listen.is_none());
    assert_eq!((settings.near_cache, settings.near_cache_size), (NearMode::Strict, 64 << 20));
    assert_eq!((settings.limits.max_argument_size, settings.limits.max_ledger_tags), (512 << 20, 100_000));
    assert!((1..=8).contains(&settings.threads));
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let start = file("threads = 1\nhot-keys = 1\nmax-tags = 1\ncache-prefix = ['a', 'b']")
        .variable("LARDER_THREADS", "2")
        .variable("LARDER_HOT_KEYS", "2")
        .variable("LARDER_MAX_TAGS", "")
        .variable("LARDER_CACHE_PREFIX", "c, d")
        .flags(&["--threads", "4", "--threads=3"]);
    let settings = start.settings();
    assert_eq!((settings.threads, settings.hot_keys, settings.limits.max_tags), (3, 2, 1));
    assert_eq!(settings.cache_prefixes, [b"c", b"d"]);
    let start = start.flags(&["--cache-prefix", "e,", "--cache-prefix", "f,"]);
    assert_eq!(start.settings().cache_prefixes, [b"e,", b"f,"]);
}

#[test]
fn the_variables_of_kubernetes_and_of_applications_are_ignored() {
    let injected = ["PORT", "SERVICE_HOST", "PORT_6380_TCP", "ADMIN_PORT", "REDIS_SERVICE_PORT_TLS", "BIN", "HOST"];
    let start = injected.iter().fold(flags(&[]), |start, name| start.variable(&format!("LARDER_{name}"), "tcp://h:1"));
    assert_eq!(start.settings().describe(), flags(&[]).settings().describe());
    flags(&["--backend", "embedded"]).variable("LARDER_URL", "redis://larder:6380").settings();
    let start = file("password = '${LARDER_PASS}'").variable("LARDER_PASS", "x");
    assert_eq!(start.settings().password, Some(Secret::new("x")));
}

#[test]
fn a_misnamed_variable_is_refused() {
    for (name, meant) in [
        ("LARDER_PASWORD", "PASSWORD"),
        ("LARDER_REQUIREPASS", "PASSWORD"),
        ("LARDER_AUTH", "PASSWORD"),
        ("larder_password", "PASSWORD"),
        ("LARDER_REDIS_PASSWORD", "BACKEND_PASSWORD"),
        ("LARDER_BACKEND_PASS", "BACKEND_PASSWORD"),
        ("LARDER_BACKEND_URL", "BACKEND"),
        ("LARDER_BACK_END", "BACKEND"),
        ("LARDER_REDIS_HOST", "BACKEND"),
        ("LARDER_URL", "BACKEND"),
        ("LARDER_CONFIG_FILE", "CONFIG"),
        ("LARDER_DEFAULT_CONFIG", "CONFIG"),
        ("LARDER_NEAR_CASH", "NEAR_CACHE"),
    ] {
        let expected = format!("{name}: this is not a setting; the nearest is LARDER_{meant}.");
        flags(&[]).variable(name, "hunter2").fails_with(&expected);
    }
}

#[test]
fn an_empty_value_does_not_drop_the_back_end_or_a_password() {
    for name in ["BACKEND", "CONFIG", "PASSWORD", "PASSWORD_FILE", "BACKEND_PASSWORD", "SENTINEL_PASSWORD", "TLS_CERT"]
    {
        for value in ["", " \r\n"] {
            flags(&[]).variable(&format!("LARDER_{name}"), value).fails_with("the variable is empty");
        }
    }
    flags(&["--password", ""]).fails_with("--password: the value is empty");
    flags(&["--backend", "h"]).variable("LARDER_BACKEND", "").settings();
    let start = flags(&[]).variable("LARDER_PASSWORD_FILE", "").variable("LARDER_PASSWORD", "x");
    assert_eq!(start.settings().password, Some(Secret::new("x")));
}

#[test]
fn a_variables_name_does_not_become_a_password() {
    for text in ["$PW", "${PW}", "${PW:-hunter2}", "$(PW)", "%PW%", "{{ PW }}", "\"$PW\"", "${known}", "KNOWN"] {
        let start = || flags(&[]).variable("known", "x").variable("KNOWN", "x");
        start().flags(&["--password", text]).fails_with("--password: the password is a variable's name");
        start().variable("LARDER_BACKEND", &format!("redis://:{text}@h")).fails_with("a variable's name");
    }
    file("password = '$(PW)'").fails_with("larder.toml:1: password: the password is a variable's name");
    assert_eq!(file("password-file = 'x'").beside("x", "$PW").settings().password, Some(Secret::new("$PW")));
    assert_eq!(flags(&["--password", "$ecret"]).settings().password, Some(Secret::new("$ecret")));
}

#[test]
fn an_images_defaults_rank_below_the_file() {
    let admin = |text: &str| file(text).variable("LARDER_DEFAULT_ADMIN_LISTEN", ":9380").settings().admin_listen;
    assert_eq!(admin("").as_deref(), Some("0.0.0.0:9380"));
    assert_eq!(admin("admin-listen = 'off'"), None);
}

#[test]
fn any_setting_in_the_file_can_hold_a_variable() {
    assert_eq!(file("cache-prefix = '${APP}:*'").variable("APP", "shop").settings().cache_prefixes, [b"shop:"]);
}

#[test]
fn outages_have_their_settings() {
    let settings = flags(&[]).settings();
    assert_eq!((settings.outage_after, settings.outage_grace), (Duration::from_secs(1), Duration::ZERO));
    assert_eq!(settings.when_backend_is_down, None);
    let settings = file("outage-grace = '5 min'\nwhen-backend-is-down = 'fail'").settings();
    assert_eq!((settings.outage_grace.as_secs(), settings.when_backend_is_down), (300, Some(WhenBackendIsDown::Fail)));
}

#[test]
fn files_read_alike_however_they_were_saved() {
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let text = "Near_Cache = 'Relaxed'\nmaxmemory = '64MB'\nthreads = '3'\nmetrics = false\npassword_file = 'secret'\n\
                [[commands]]\nname = 'one'\nscript = 'one.lua'\n";
    for encode in encodings {
        let start = file(encode(text)).beside("secret", encode("pä ss\n")).beside("one.lua", encode("return 1\n"));
        let settings = start.settings();
        assert_eq!((settings.near_cache, settings.maxmemory.size), (NearMode::Relaxed, 64 << 20));
        assert_eq!((settings.threads, settings.metrics), (3, false));
        assert_eq!(settings.password, Some(Secret::new("pä ss")));
        assert_eq!(settings.rules.commands[0].source, "return 1\n");
    }
    file(b"threads = 1\n# caf\xe9").fails_with("larder.toml:2: this is not UTF-8 text");
    file(b"t\0h\0").fails_with("larder.toml:1: this is not UTF-8 text; save the file as UTF-8");
}

#[test]
fn paths_in_the_file_start_at_its_folder() {
    let start = file("listen = 'unix://larder.sock'");
    assert_eq!(start.settings().listen[0].address, Address::Unix(start.path("larder.sock")));
}

#[test]
fn the_stronger_source_chooses_between_a_password_and_its_file() {
    let start = file("password-file = 'absent'");
    start.fails_with("larder.toml:1: password-file: cannot read `absent`");
    let start = start.variable("LARDER_PASSWORD", "-a,b\n");
    assert_eq!(start.settings().password, Some(Secret::new("-a,b")));
    assert_eq!(start.flags(&["--password", ""]).settings().password, None);
    file("password = 'hunter2'\npassword-file = 'x'").fails_with("not both");
    file("password-file = 'x'").beside("x", "\n").fails_with("the file is empty");
    file("password-file = 'x'").beside("x", "hunter2 \n").fails_with("ends in a space");
    assert_eq!(file("password-file = 'x'").beside("x", "\na b\n  \n").settings().password, Some(Secret::new("a b")));
    file("password-file = 'x'").beside("x", "user\nhunter2").fails_with("on one line");
}

#[test]
fn a_mistake_in_the_file_gives_its_line_and_no_secret() {
    for (text, expected) in [
        ("\n\nnear-cash = 'off'", "larder.toml:3: near-cash: unknown setting; the nearest is `near-cache`"),
        ("pasword = 'hunter2'", "the nearest is `password`"),
        ("backend_url = 'h'", "the nearest is `backend`"),
        ("colour = 'red'", "colour: unknown setting; see --help"),
        ("[[warm]]\ncron = '* * *'", "unknown key in [[warm]]; the choices are name, keys"),
        ("cache-prefix = 'user:*:name'", "no wildcards"),
        ("outage-after = 0", "at least 1ms"),
        ("\npassword = hunter2", "larder.toml:2: "),
        ("password = \"hunter2", "larder.toml:1: "),
        ("password = \"\\hunter2\"", "larder.toml:1: "),
        ("password = ['hunter2']", "takes one value"),
        ("near-cache = 'off'\nnear_cache = 'off'", "larder.toml:2: near_cache: `near-cache` is given twice"),
        ("near-cache = 'fast'", "`fast` is not one of strict, coherent, relaxed, off"),
        ("backend-timeout = 10", "larder.toml:1: backend-timeout: "),
        ("backend-timeout = 'redis://:hunter2@h'", "the value is not a duration"),
        ("backend-timeout = 0", "at least 1ms"),
        ("maxmemory = 256", "a bare number is bytes"),
        ("max-ledger-tags = 15", "from 16"),
        ("threads = 0", "from 1"),
        ("listen = []", "larder.toml:1: listen: give at least one"),
        ("listen = [6380,\n'127.0.0.1:6380']", "larder.toml:2: listen: 127.0.0.1:6380 is given twice"),
        ("threads\u{a0}= 1", "a special space"),
        ("password = “hunter2”", "a curly quote"),
        ("```toml\nthreads = 1\n```", "remove this Markdown fence"),
        ("backend = 'embeded'", "write embedded"),
        ("[[key]]", "the nearest is `keys`"),
        ("[[keys]]\nmatch = 'a'\nthreads = 2", "larder.toml:3: threads: this setting is inside [[keys]]"),
    ] {
        file(text).fails_with(expected);
    }
}

#[test]
fn a_mistake_in_the_flags_repeats_no_secret() {
    for (arguments, expected) in [
        (["--pasword=hunter2"].as_slice(), "unknown flag --pasword; the nearest is --password"),
        (&["--daemonize"], "unknown flag --daemonize; see --help"),
        (&["--password hunter2"], "two arguments"),
        (&["--passwordhunter2"], "two arguments"),
        (&["--password", "my", "hunter2"], "belongs to no flag"),
        (&["redis://:hunter2@h"], "belongs to no flag"),
        (&["-ahunter2"], "belongs to no flag"),
        (&["--check=hunter2"], "takes no value"),
        (&["--completions", "hunter2"], "bash"),
        (&["--threads"], "the value is missing"),
        (&["--listen", "redis://:hunter2@h"], "takes no credentials"),
        (&["--config", "redis://:hunter2@h"], "cannot read"),
    ] {
        flags(arguments).fails_with(expected);
    }
    flags(&[]).variable("LARDER_METRICS", "maybe").fails_with("LARDER_METRICS: `maybe` is not yes or no");
}

#[test]
fn actions_are_told_apart() {
    assert!(matches!(flags(&["--check"]).load(), Ok(Invocation::Check(_))));
    assert!(matches!(flags(&["--health-check"]).load(), Ok(Invocation::HealthCheck(_))));
    assert_eq!(flags(&["--version"]).printout(), format!("larder {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn help_completions_and_the_manual_cover_every_setting() {
    let help = flags(&["--help"]).printout();
    let completions = flags(&["--completions", "bash"]).printout();
    let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/configuration.md")).unwrap();
    for setting in catalog::ALL {
        let name = setting.name;
        assert!(help.contains(&format!("--{name} ")) && help.contains(&setting.variable()), "{name}");
        assert!(completions.contains(&format!("--{name})")), "{name}");
        let default = setting.default.map(|default| format!("`{default}` |")).unwrap_or_default();
        assert_eq!(manual.matches(&format!("\n| `{name}` | {default}")).count(), 1, "{name}");
    }
}

#[test]
fn the_description_loads_again_and_holds_no_secret() {
    let settings = file(
        r#"
        backend = "redis+sentinel://app:hunter2@a,b/main/2"
        password = "hunter2"
        sentinel-password = "hunter2"
        drain-timeout = "90s"
        cache-prefix = "quote\"\n"
        [[keys]]
        match = "a:{id}"
        url = "https://hunter2:hunter2@h/{id}?key=hunter2&hunter2==&q={id}+hunter2"
        headers = { Authorization = "hunter2", X-Key = "${KEY}" }
        "#,
    )
    .variable("KEY", "hunter2")
    .settings();
    let description = settings.describe();
    assert!(!format!("{description}{settings:?}").contains("hunter2"), "{description}");
    assert!(description.contains("@h/{id}?key=(hidden)&(hidden)&q={id}(hidden)"), "{description}");
    let again = file(description).settings();
    assert_eq!(again.backend.to_string(), "redis+sentinel://a:26379,b:26379/main/2");
    assert_eq!((again.drain_timeout, again.cache_prefixes), (Duration::from_secs(90), settings.cache_prefixes));
}

#[test]
fn the_example_loads_also_with_its_commented_lines_in_use() {
    assert!(file(EXAMPLE).settings().rules.key_rule(b"likes:42").unwrap().namespace.origin.is_some());
    let is_toml = |line: &&str| line.starts_with("[[") || line.contains(" = ");
    let lines = EXAMPLE.lines().map(|line| line.strip_prefix("# ").filter(is_toml).unwrap_or(line));
    let start = file(lines.collect::<Vec<_>>().join("\n")).flags(&["--backend", "localhost"]);
    let start = start.beside("redis.password", "a").beside("larder.password", "b").beside("ratelimit.lua", "return 1");
    let rules = start.settings().rules;
    assert_eq!((rules.warm[0].name.as_str(), rules.commands[0].name.as_str()), ("tx:1HesY", "RATELIMIT"));
}
