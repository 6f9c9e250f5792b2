//! Which followed tables each relation in the stream counts under.

use foldhash::HashMap;
use pg_walstream::Oid;

use super::catalog::{Catalog, Table};
use super::error::{Error, Result};
use super::postgres::Connection;
use super::relation::{Binding, Change, Relation};
use super::tags::Tags;
use crate::config::Follow;

pub struct Relations<'f> {
    follow: &'f Follow,
    catalog: Catalog,
    described: HashMap<Oid, Relation>,
    bindings: HashMap<Oid, Vec<Binding<'f>>>,
    /// Those that this transaction changed, and that no other session can see: they are too new, or have been dropped.
    unseen: Vec<Oid>,
}

impl<'f> Relations<'f> {
    pub fn new(follow: &'f Follow, catalog: Catalog) -> Self {
        Self { follow, catalog, described: HashMap::default(), bindings: HashMap::default(), unseen: Vec::new() }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn replace_catalog(&mut self, catalog: Catalog) {
        self.catalog = catalog;
        self.bindings.clear();
    }

    pub fn describe(&mut self, oid: Oid, relation: Relation) {
        self.described.insert(oid, relation);
        self.bindings.remove(&oid);
    }

    pub fn end_transaction(&mut self) {
        self.unseen.drain(..).for_each(|oid| drop(self.bindings.remove(&oid)));
    }

    pub async fn add_tags(
        &mut self,
        oid: Oid,
        change: Change<'_>,
        tags: &mut Tags,
        sql: &mut Connection,
    ) -> Result<()> {
        let relation = self.described.get(&oid).ok_or_else(Error::unexpected)?;
        if !self.bindings.contains_key(&oid) {
            let ancestors = self.ancestors(oid, sql).await?;
            self.unseen.extend(ancestors.is_empty().then_some(oid));
            let matching = self.catalog.found(self.follow).filter(|(table, followed)| {
                let is_named = table.name == relation.name && table.schema == relation.schema;
                let is_member = table.members.iter().any(|member| member.oid == oid || ancestors.contains(&member.oid));
                // What cannot be seen may be a partition. A needless tag does less harm than a missing one.
                let may_be_member = ancestors.is_empty() && has_members(table) && relation.has_columns_of(followed);
                is_named || is_member || may_be_member || table.ancestors.contains(&oid)
            });
            let bindings = matching.map(|(table, followed)| {
                let is_hidden = self.catalog.hides_partitions_of(table);
                let is_doubtful = is_hidden && !self.catalog.lacking_identity(table, followed).is_empty();
                Binding::new(relation, followed, !is_doubtful)
            });
            self.bindings.insert(oid, bindings.collect());
        }
        self.bindings[&oid].iter().for_each(|binding| binding.add_tags(relation, change, tags));
        Ok(())
    }

    /// The relation and all that it inherits from, since it may be a partition that is newer than the catalog.
    async fn ancestors(&self, oid: Oid, sql: &mut Connection) -> Result<Vec<Oid>> {
        let mut tables = self.catalog.tables.iter().flatten();
        if !tables.clone().any(has_members) || tables.any(|table| table.members.iter().any(|it| it.oid == oid)) {
            return Ok(vec![oid]);
        }
        let query = format!(
            "WITH RECURSIVE up (oid) AS (
                SELECT oid FROM pg_class WHERE oid = {oid}
                UNION SELECT inhparent FROM up JOIN pg_inherits ON inhrelid = up.oid
            ) SELECT to_json(ARRAY (SELECT oid::int8 FROM up))"
        );
        sql.json(&query).await
    }
}

fn has_members(table: &Table) -> bool {
    table.is_partitioned() || table.members.len() > 1
}
