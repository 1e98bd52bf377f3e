//! The store's tables for one `Table`, and the records that a row has in them.
//!
//! There is a table of rows, one for each `#[index(each)]`, and one of kept events. A cell holds a
//! value's sort key. A long one is *shortened* to a prefix and a hash: it is then still equal only to
//! itself, and in its place among all values that lack that prefix.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::error::Error;
use crate::keyring::Keyring;
use crate::limits::ROW_BYTES;
use crate::message::personal::{Form, in_form, sealed};
use crate::message::sort_key::SortKey;
use crate::message::{Erased, JsonFormat};
use crate::read_model::routing::Handlers;
use crate::read_model::row::RowType;
use crate::store::tables::{KEY, Layout, OWNER, Record, TABLE_PREFIX};

/// A shortened sort key.
pub(super) type Key = Vec<u8>;

/// How much of a sort key is indexed. An entry of a PostgreSQL index has up to three, in 2,700 bytes.
pub(super) const PREFIX_BYTES: usize = 512;
const HASH_BYTES: usize = 32;

/// In the table of rows: the sequence number that the view had reached when it last changed the row.
pub(super) const APPLIED: usize = 1;
/// In a table of items: the item. The columns of its `then` fields follow.
pub(super) const ITEM: usize = 2;

pub(super) fn shortened(mut key: Vec<u8>) -> Key {
    if is_long(&key) {
        let hash = Sha256::digest(&key);
        key.truncate(PREFIX_BYTES);
        key.extend(hash);
        key.shrink_to_fit();
    }
    key
}

/// It gives the same for a key before and after it is shortened.
pub(super) fn is_long(key: &[u8]) -> bool {
    key.len() > PREFIX_BYTES
}

/// The bounds of all shortened keys that have the same prefix as `key`.
pub(super) fn around_prefix(key: &[u8]) -> (Key, Key) {
    let prefix = &key[..key.len().min(PREFIX_BYTES)];
    (prefix.to_vec(), [prefix, &[0xff; HASH_BYTES + 1]].concat())
}

/// A row or a value as its own type.
pub(super) fn owned<T: Any>(value: Box<Erased>) -> Result<T, Error> {
    value.downcast().map(|value| *value).map_err(|_| Error::mismatch::<T>())
}

/// Where a field's sort keys are.
#[derive(Clone, Copy)]
pub(super) enum Place {
    /// In this column of the table of rows.
    Column(usize),
    /// In this one of the tables of items.
    Items(usize),
}

/// One `Table` field of a view, in one generation.
pub(super) struct TableType {
    /// Its number among the view's tables.
    pub index: usize,
    /// The view's name and the field's, for errors.
    label: String,
    /// Tells this table's cursors from others'. It is the same in every generation.
    pub cursor_scope: String,
    pub row: &'static RowType,
    format: JsonFormat,
    pub handlers: Arc<Handlers>,
    pub keyring: Arc<Keyring>,
    pub rows: Arc<Layout>,
    /// The tables of items, each with its field's index among the row's columns.
    pub items: Vec<(usize, Arc<Layout>)>,
    pub events: Arc<Layout>,
    /// For each of the row's columns.
    pub places: Vec<Place>,
}

/// What a table is named after.
pub(super) struct TableName<'a> {
    pub view: &'a str,
    pub field: &'a str,
    pub tenant: &'a str,
    /// The key of the generation's slot.
    pub generation: &'a str,
}

/// A row as it is stored.
#[derive(PartialEq)]
pub(super) struct Image {
    pub json: String,
    /// Its records in each table of items.
    pub items: Vec<Vec<Record>>,
}

/// A row's JSON.
pub(super) struct Encoded {
    pub json: String,
    /// What that reads back as, if the row has a personal column. Cells are made from this, since a
    /// value that the row still shows may have been stored as erased.
    pub as_stored: Option<Box<Erased>>,
}

/// The part of a name that SQL takes without quotes.
fn plain(name: &str, length: usize) -> String {
    let kept = name.chars().filter(|letter| letter.is_ascii_alphanumeric() || *letter == '_');
    kept.take(length).collect::<String>().to_ascii_lowercase()
}

/// The first 48 bits of a text's hash, in hexadecimal.
pub(super) fn short_hash(text: &str) -> String {
    Sha256::digest(text)[..6].iter().map(|byte| format!("{byte:02x}")).collect()
}

impl TableType {
    pub(super) fn new(
        index: usize,
        TableName { view, field, tenant, generation }: TableName<'_>,
        row: &'static RowType,
        handlers: Arc<Handlers>,
        keyring: Arc<Keyring>,
    ) -> Self {
        // With the longest suffix, this fits PostgreSQL's 63 bytes.
        let hash = short_hash(&format!("{generation} {field}"));
        let name = format!("{TABLE_PREFIX}{}_{}_{hash}", plain(view, 14), plain(field, 11));
        let fields = row.shape.columns;
        let column_name = |column: usize| format!("by{column}_{}", plain(fields[column].name, 50));
        let layout = |name, columns: &[&str], indexes| Layout {
            name,
            columns: columns.iter().copied().map(str::to_owned).collect(),
            indexes,
        };
        let mut rows = layout(name.clone(), &["key", "applied"], Vec::new());
        let mut items = Vec::new();
        let mut places = Vec::new();
        for (column, field) in fields.iter().enumerate() {
            places.push(if row.shape.primary == [column] {
                Place::Column(KEY)
            } else if field.is_each {
                let indexes = vec![vec![OWNER], vec![ITEM, OWNER]];
                let name = format!("{name}_each{column}");
                let mut table = layout(name, &["key", "owner", "item"], indexes);
                for &then in field.then {
                    table.indexes.push(vec![ITEM, table.columns.len(), OWNER]);
                    table.columns.push(column_name(then));
                }
                items.push((column, Arc::new(table)));
                Place::Items(items.len() - 1)
            } else {
                rows.columns.push(column_name(column));
                Place::Column(rows.columns.len() - 1)
            });
        }
        for (field, place) in fields.iter().zip(&places) {
            let &Place::Column(own @ 1..) = place else { continue };
            rows.indexes.extend(field.is_indexed.then(|| vec![own, KEY]));
            for &then in field.then {
                if let Place::Column(then @ 1..) = places[then] {
                    rows.indexes.push(vec![own, then, KEY]);
                }
            }
        }
        let events = layout(format!("{name}_events"), &["key", "owner"], vec![vec![OWNER, KEY]]);
        Self {
            index,
            label: format!("`{view}.{field}`"),
            cursor_scope: format!("view {tenant} {view} {field}"),
            row,
            format: (row.format)(),
            handlers,
            keyring,
            rows: Arc::new(rows),
            items,
            events: Arc::new(events),
            places,
        }
    }

    /// The store's tables, that of the rows first.
    pub(super) fn layouts(&self) -> impl Iterator<Item = &Arc<Layout>> {
        [&self.rows, &self.events].into_iter().chain(self.items.iter().map(|(_, table)| table))
    }

    pub(super) fn key_in(&self, row: &Erased) -> Result<Key, Error> {
        self.row.sort_key_in(row, self.row.shape.primary).into_bytes().map(shortened)
    }

    /// The cell that a row has for a field which is no list.
    pub(super) fn cell(&self, row: &Erased, column: usize) -> Result<Key, Error> {
        self.stored_cell(column, shortened(self.row.sort_key_in(row, &[column]).into_bytes()?))
    }

    /// The cell for one value of a field.
    pub(super) fn cell_of(&self, column: usize, value: &dyn Any) -> Result<Key, Error> {
        let mut key = SortKey::new();
        self.row.write_value(column, value, &mut key);
        self.stored_cell(column, shortened(key.into_bytes()?))
    }

    /// Decodes rows, with the keys of their personal values.
    pub(super) async fn decode_all(
        &self,
        rows: impl Iterator<Item = &str> + Clone,
    ) -> Result<Vec<Box<Erased>>, Error> {
        self.keyring.with_keys(move || rows.clone().map(|json| self.decode(json)).collect()).await?
    }

    /// Decodes a row for its sort keys alone. Its personal values read as erased.
    pub(super) fn decode_unopened(&self, json: &str) -> Result<Box<Erased>, Error> {
        in_form(Form::Unopened, || self.decode(json))
    }

    /// To be called within `Keyring::with_keys`.
    pub(super) fn decode(&self, json: &str) -> Result<Box<Erased>, Error> {
        (self.format.decode)(json.as_bytes()).map_err(|cause| {
            if sealed::is_about_key(&cause.to_string()) {
                return Error::decoding(format!("cannot read a row of {self}: {cause}"));
            }
            // Serde's own text may quote a value.
            self.damaged(format_args!(
                "is no `{}` at column {}",
                (self.row.rust_name)(),
                cause.column()
            ))
        })
    }

    pub(super) fn damaged(&self, problem: impl fmt::Display) -> Error {
        Error::decoding(format!(
            "a stored row of {self} {problem}; if a type in the row has changed, raise the view's \
             `version`, and otherwise reset the view"
        ))
    }

    /// A row's JSON, if that is within the limit and reads back. To be called within
    /// `Keyring::with_keys`.
    pub(super) fn encode(&self, row: &Erased) -> Result<Encoded, Error> {
        let encode = || {
            let json = (self.format.encode)(row)?;
            if json.len() > ROW_BYTES {
                return Err(format!(
                    "it has {} bytes, and the limit is {ROW_BYTES}; keep a list that grows in a \
                     table of its own",
                    json.len()
                ));
            }
            let as_stored =
                Some(self.format.read_back(&json, &[])?).filter(|_| self.row.has_personal_column());
            Ok(Encoded {
                json: String::from_utf8(json).map_err(|cause| cause.to_string())?,
                as_stored,
            })
        };
        encode().map_err(|cause| Error::encoding(format!("cannot store a row of {self}: {cause}")))
    }

    pub(super) fn image(&self, key: &[u8], row: &Erased, json: String) -> Result<Image, Error> {
        let records_of = |(column, _): &(usize, Arc<Layout>)| {
            let field = &self.row.shape.columns[*column];
            let then = field.then.iter().map(|&then| self.cell(row, then));
            let then = then.collect::<Result<Vec<_>, _>>()?;
            let mut items = Vec::new();
            (field.each_value)(row, &mut |item| items.push(self.cell_of(*column, item)));
            let mut items = items.into_iter().collect::<Result<Vec<_>, _>>()?;
            items.sort_unstable();
            items.dedup();
            let record = |item: Key| {
                let own = [[key, &item].concat(), key.to_vec(), item];
                Record { cells: own.into_iter().chain(then.clone()).collect(), data: String::new() }
            };
            Ok(items.into_iter().map(record).collect())
        };
        Ok(Image { json, items: self.items.iter().map(records_of).collect::<Result<_, Error>>()? })
    }

    /// A row's record in the table of rows.
    pub(super) fn record(
        &self,
        key: &[u8],
        row: &Erased,
        applied: u64,
        json: String,
    ) -> Result<Record, Error> {
        let mut cells = vec![key.to_vec(), applied.to_be_bytes().to_vec()];
        for (column, place) in self.places.iter().enumerate() {
            if let Place::Column(1..) = place {
                cells.push(self.cell(row, column)?);
            }
        }
        Ok(Record { cells, data: json })
    }
}

impl fmt::Display for TableType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.label)
    }
}
