//! The ways in which a set-up would miss changes, each with the SQL that mends it.

use std::fmt;

use postgres_protocol::escape::escape_identifier;

use super::{Catalog, Kind, Member, Table};
use crate::config::{Follow, FollowedTable};

#[derive(Clone, PartialEq)]
pub struct Problem {
    pub text: String,
    pub sql: Vec<String>,
}

impl Problem {
    pub fn new(text: impl Into<String>, sql: impl IntoIterator<Item = String>) -> Self {
        Self { text: text.into(), sql: sql.into_iter().collect() }
    }

    pub fn of_setting(text: &str, assignment: &str) -> Self {
        Self::new(text, [format!("ALTER SYSTEM SET {assignment}; -- then restart Postgres")])
    }

    /// A name for SQL that people will read. `larder` is no keyword, though other names may be.
    pub fn identifier(name: &str) -> String {
        if name.starts_with("larder") && name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_')) {
            name.to_owned()
        } else {
            escape_identifier(name)
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)?;
        self.sql.first().map_or(Ok(()), |sql| write!(f, " (remedy: {sql})"))
    }
}

impl Catalog {
    /// In an order that is safe to mend: a published table without a replica identity refuses updates.
    pub fn problems(&self, follow: &Follow) -> Vec<Problem> {
        let missing = follow.tables.iter().zip(&self.tables).filter(|(_, table)| table.is_none());
        let missing = missing.map(|(table, _)| Problem::new(format!("there is no table {}", table.label), []));
        let of_tables = self.found(follow).flat_map(|(table, followed)| self.table_problems(table, followed, follow));
        missing.chain(of_tables).chain(self.publication_problems(follow)).collect()
    }

    fn table_problems(&self, table: &Table, followed: &FollowedTable, follow: &Follow) -> Vec<Problem> {
        let (label, publication) = (&followed.label, Problem::identifier(&follow.publication));
        let mut problems = Vec::new();
        let mut add = |text: String, sql: Vec<String>| {
            let problem = Problem::new(text, sql);
            if !problems.contains(&problem) {
                problems.push(problem);
            }
        };
        for name in followed.columns() {
            match name.find(&table.columns, |column| &column.name) {
                None => add(format!("table {label} has no column {}", name.text()), vec![]),
                Some((_, column)) if column.is_generated => {
                    add(format!("column {} of {label} is generated, so the log lacks it", column.name), vec![]);
                }
                Some(_) => {}
            }
        }
        let lacking = self.lacking_identity(table, followed);
        let is_lacking = |member: &Member| lacking.iter().any(|lacking| lacking.oid == member.oid);
        for member @ Member { name, .. } in &table.members {
            if member.kind == Kind::Other {
                add(format!("{name} is a view or a foreign table, so the log lacks its changes"), vec![]);
            } else if !member.is_logged {
                add(format!("{name} is unlogged"), vec![format!("ALTER TABLE {name} SET LOGGED;")]);
            }
            for listing in &member.listings {
                // With a list of columns, Postgres refuses updates under REPLICA IDENTITY FULL.
                let is_too_few = |columns: &Vec<_>| is_lacking(member) || !table.has_tag_columns_in(followed, columns);
                if listing.has_row_filter || listing.columns.as_ref().is_some_and(is_too_few) {
                    let sql = ["DROP", "ADD"]
                        .map(|verb| format!("ALTER PUBLICATION {publication} {verb} TABLE {};", listing.table));
                    add(format!("the publication has only some rows or columns of {label}"), vec![sql.join(" ")]);
                }
            }
        }
        if let Some(first) = lacking.first() {
            let unlogged = table.tag_columns(followed).find(|column| !first.identity.contains(&column.name));
            let text = match unlogged {
                Some(column) => format!("column {} is outside the replica identity of {label}", column.name),
                None => format!("{label} has no replica identity, so its updates fail while it is published"),
            };
            add(
                text,
                lacking.iter().map(|member| format!("ALTER TABLE {} REPLICA IDENTITY FULL;", member.name)).collect(),
            );
        }
        problems
    }

    fn publication_problems(&self, follow: &Follow) -> Vec<Problem> {
        let (label, name) = (&follow.publication, Problem::identifier(&follow.publication));
        let mut unpublished: Vec<_> = self.found(follow).flat_map(|(table, _)| self.to_publish(table)).collect();
        unpublished.sort_unstable();
        unpublished.dedup();
        let tables = unpublished.join(", ");
        let Some(publication) = &self.publication else {
            let sql = (!tables.is_empty()).then(|| format!("CREATE PUBLICATION {name} FOR TABLE {tables};"));
            return vec![Problem::new(format!("there is no publication {label}"), sql)];
        };
        let lacks_tables = (!tables.is_empty()).then(|| {
            let sql = format!("ALTER PUBLICATION {name} ADD TABLE {tables};");
            Problem::new(format!("publication {label} lacks {tables}"), [sql])
        });
        let lacks_changes = (!publication.has_all_changes).then(|| {
            let sql = format!("ALTER PUBLICATION {name} SET (publish = 'insert, update, delete, truncate');");
            Problem::new(format!("publication {label} leaves out some kinds of change"), [sql])
        });
        lacks_tables.into_iter().chain(lacks_changes).collect()
    }

    /// The names to add to the publication. A table's own stands for all its members.
    fn to_publish<'a>(&self, table: &'a Table) -> Vec<&'a str> {
        let unpublished = table.members.iter().filter(|member| member.kind != Kind::Other && !self.publishes(member));
        let names = unpublished.map(|member| member.name.as_str());
        let is_root_first = table.members.first().is_some_and(|root| !self.publishes(root));
        names.take(if is_root_first { 1 } else { usize::MAX }).collect()
    }
}
