//! From a changed row to its tags.

use pg_walstream::{ColumnInfo, TupleData};

use super::tags::Tags;
use crate::config::{FollowedTable, SqlName, TagTemplate};

/// A table as it was when its rows changed, which need not be as it is now.
pub struct Relation {
    pub schema: String,
    pub name: String,
    pub columns: Vec<ColumnInfo>,
}

impl Relation {
    fn place_of(&self, name: &SqlName) -> Option<usize> {
        name.find(&self.columns, |column| &column.name).map(|(place, _)| place)
    }

    pub fn has_columns_of(&self, table: &FollowedTable) -> bool {
        table.columns().all(|name| self.place_of(name).is_some())
    }
}

#[derive(Clone, Copy)]
pub enum Change<'a> {
    Insert(&'a TupleData),
    /// Postgres leaves out the old row if the replica identity has not changed.
    Update {
        old: Option<&'a TupleData>,
        new: &'a TupleData,
    },
    Delete(&'a TupleData),
    /// A change without rows, with the rest of a sentence that starts with the table's name.
    Opaque(&'static str),
}

/// A followed table's tags, for one relation that counts under its name.
pub struct Binding<'f> {
    table: &'f FollowedTable,
    /// For each of its tags, the position of each column.
    places: Vec<Vec<Option<usize>>>,
    /// A partitioned table's replica identity says nothing of what its partitions log.
    has_true_identity: bool,
}

enum Value<'a> {
    Text(&'a [u8]),
    Null,
    Unknown,
}

impl<'f> Binding<'f> {
    pub fn new(relation: &Relation, table: &'f FollowedTable, has_true_identity: bool) -> Self {
        let places = table.tags.iter().map(|tag| tag.holes.iter().map(|(name, _)| relation.place_of(name)).collect());
        Self { table, places: places.collect(), has_true_identity }
    }

    pub fn add_tags(&self, relation: &Relation, change: Change, tags: &mut Tags) {
        let is_logged = |place: usize| self.has_true_identity && relation.columns[place].is_key();
        let before = |row, place| if is_logged(place) { value(row, place) } else { Value::Unknown };
        match change {
            Change::Insert(new) => self.add_row(tags, |place| value(new, place)),
            Change::Delete(old) => self.add_row(tags, |place| before(old, place)),
            Change::Update { old, new } => {
                let old = old.unwrap_or(new);
                self.add_row(tags, |place| before(old, place));
                // A long value that has not changed is left out of the new row.
                self.add_row(tags, |place| match value(new, place) {
                    Value::Unknown => before(old, place),
                    known => known,
                });
            }
            Change::Opaque(what) => tags.end_everything(format!("{} {what}", self.table.label)),
        }
    }

    fn add_row<'a>(&self, tags: &mut Tags, value: impl Fn(usize) -> Value<'a>) {
        for (template, places) in self.table.tags.iter().zip(&self.places) {
            if tags.everything.is_some() {
                return;
            }
            match self.fill(template, places, &value) {
                Ok(Some(tag)) => tags.add(template.effect, tag),
                Ok(None) => {}
                Err(reason) => tags.end_everything(reason),
            }
        }
    }

    /// None for a tag with a null in it.
    fn fill<'a>(
        &self,
        template: &TagTemplate,
        places: &[Option<usize>],
        value: impl Fn(usize) -> Value<'a>,
    ) -> Result<Option<Vec<u8>>, String> {
        let (table, mut tag, mut obstacle) = (&self.table.label, template.head.as_bytes().to_vec(), None);
        for ((column, after), place) in template.holes.iter().zip(places) {
            match place.map(&value) {
                Some(Value::Text(text)) => [text, after.as_bytes()].iter().for_each(|part| tag.extend_from_slice(part)),
                Some(Value::Null) => return Ok(None),
                Some(Value::Unknown) => {
                    obstacle = Some(format!("the old value of {table}.{} is not in the log", column.text()));
                }
                None => obstacle = Some(format!("a change to {table} has no column {}", column.text())),
            }
        }
        obstacle.map_or(Ok(Some(tag)), Err)
    }
}

fn value(row: &TupleData, place: usize) -> Value<'_> {
    match row.get_column(place) {
        Some(column) if column.is_text() => Value::Text(column.as_bytes()),
        Some(column) if column.is_null() => Value::Null,
        _ => Value::Unknown,
    }
}
