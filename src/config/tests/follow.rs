//! `[[follow]]`.

use super::{Start, file};
use crate::config::{PostgresServer, SslMode};

const TABLES: &str = "[follow.tables]\nproducts = { invalidate = 'product:{id}' }";

fn url(url: &str) -> Start {
    file(format!("[[follow]]\nurl = '''{url}'''\n{TABLES}"))
}

fn server(start: Start) -> PostgresServer {
    start.settings().follow.remove(0).server
}

fn password(server: &PostgresServer) -> Option<String> {
    server.password(&server.hosts[0]).map(|secret| String::from_utf8_lossy(secret.expose()).into())
}

#[test]
fn a_url_is_read_as_libpq_reads_it() {
    for (text, shown, user, secret) in [
        ("postgres://app@db", "postgres://db:5432/app", "app", None),
        (" postgresql://a%40b:p%2Fw?#@@db:6/my%20shop ", "postgres://db:6/my shop", "a@b", Some("p/w?#@")),
        ("postgres://app@a:1,[::1]:2,c/shop", "postgres://a:1,[::1]:2,c:5432/shop", "app", None),
        ("postgres://app@%2Frun%2Fpg/shop", "postgres://%2Frun%2Fpg:5432/shop", "app", None),
        ("postgres://x@y/z?host=db&user=app&password=a+b&keepalives=1", "postgres://db:5432/z", "app", Some("a+b")),
        (
            r"host=a,b port = 6 user=app password='it\'s =' dbname=shop",
            "postgres://a:6,b:6/shop",
            "app",
            Some("it's ="),
        ),
    ] {
        let server = server(url(text));
        assert_eq!((server.to_string().as_str(), &*server.user, password(&server).as_deref()), (shown, user, secret));
    }
}

#[test]
fn variables_fill_in_what_the_url_leaves_out() {
    let start = url("postgres:///shop?port=7").variable("PGHOST", "db").variable("PGPORT", "6");
    let found = server(start.variable("PGUSER", "app").variable("PGPASSWORD", "x").variable("PGSSLMODE", "require"));
    assert_eq!((found.to_string().as_str(), found.ssl_mode), ("postgres://db:7/shop", SslMode::Require));
    assert_eq!(password(&found).as_deref(), Some("x"));
    for whole in ["postgres://app:a{b}@db/shop\n", "host=db user=app password=a{b}"] {
        assert_eq!(password(&server(url("${DATABASE_URL}").variable("DATABASE_URL", whole))).as_deref(), Some("a{b}"));
    }
}

#[test]
fn a_wrong_url_is_refused_without_being_repeated() {
    for (text, expected) in [
        ("postgres://app:hunter2/x@db/shop", "write / as %2F"),
        ("postgres://app:hunter2%ff@db/shop", "% as %25"),
        ("postgres://app:hunter2", "name the role"),
        ("postgres://app@db:hunter2", "the port is not a number"),
        ("jdbc:postgresql://db/shop?password=hunter2", "write postgres://"),
        ("user=app password='hunter2", "is not closed"),
        ("user=app password=a hunter2=b", "not one that larder takes"),
        ("postgres://app:hunter2@db?ssl_mode=require", "sslmode"),
        ("postgres://app:hunter2@db?sslmode=required", "sslmode is not one of"),
        ("postgres://app:hunter2@db?sslmode=verify-ca", "needs sslrootcert"),
        ("postgres://app:hunter2@db?sslmode=require&sslrootcert=none.pem", "cannot read"),
        ("postgres://app:${UNSET}@db", "UNSET is not set"),
        ("postgres://app:$PG_PASSWORD@db", "needs braces"),
        ("", "write postgres://"),
    ] {
        url(text).fails_with(expected);
    }
}

#[test]
fn a_section_that_cannot_mean_what_it_says_is_refused() {
    let head = "[[follow]]\nurl = 'postgres://app@db/shop'\n";
    for (rest, expected) in [
        (String::new(), "needs [follow.tables]"),
        (format!("slot = 'Larder-1'\n{TABLES}"), "a slot's name"),
        (format!("{TABLES}\nslot = 'other'"), "other keys go above it"),
        (format!("{TABLES}\norders = ['order:{{id}}']"), "each line is like"),
        (format!("{TABLES}\norders = {{}}"), "give this table a tag"),
        (format!("{TABLES}\norders = {{ invalidates = 'x' }}"), "the nearest is `invalidate`"),
        (format!("{TABLES}\norders = {{ invalidate = 'order:${{id}}' }}"), "write {id}"),
        (format!("{TABLES}\norders = {{ invalidate = 'order:{{id' }}"), "a brace"),
        (format!("{TABLES}\n'a.b.c' = {{ invalidate = 'x' }}"), "`schema.name`"),
        (format!("{TABLES}\n{}{TABLES}", head.replace("shop", "other")), "set another `slot`"),
    ] {
        file(format!("{head}{rest}")).fails_with(expected);
    }
}

#[test]
fn check_prints_the_section_without_the_password() {
    let text = "[[follow]]\nurl = 'postgres://app:hunter2@db/shop?password=hunter2'\nrepeat-after = '2s'\n\
                [follow.tables]\nsales.prices = { invalidate = ['a:{id}'], outdate = 'b' }";
    let settings = file(text).settings();
    assert!(!format!("{settings:?}").contains("hunter2"));
    let printed = "[[follow]]\nurl = \"postgres://db:5432/shop\"\npublication = \"larder\"\nslot = \"larder\"\n\
                   repeat-after = \"2s\"\n[follow.tables]\n\
                   \"sales.prices\" = { invalidate = [\"a:{id}\"], outdate = [\"b\"] }\n";
    assert!(settings.describe().ends_with(printed), "{}", settings.describe());
}
