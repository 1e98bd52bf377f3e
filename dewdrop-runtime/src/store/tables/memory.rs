//! Tables in memory. They are persistent maps, so a copy is a snapshot, and costs nothing.

use std::collections::BTreeMap;

use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};

use super::{
    Cell, Found, KEY, Layout, OWNER, Output, Paging, Record, Select, Sink, TableChange, Test,
};
use crate::store::StoreError;

#[derive(Clone, Default)]
pub(in crate::store) struct MemoryTables(RedBlackTreeMapSync<String, Table>);

#[derive(Clone, Default)]
struct Table {
    records: RedBlackTreeMapSync<Vec<u8>, Record>,
    /// For each column that an index starts with.
    indexes: BTreeMap<usize, Index>,
}

/// A column's values, each with a record's key.
type Index = RedBlackTreeSetSync<(Vec<u8>, Vec<u8>)>;

/// One record of each table of a select.
type Joined<'a> = Vec<&'a Record>;

impl Table {
    /// The records that have `value` in `column`, which is the key or has an index.
    fn with<'a>(&'a self, column: usize, value: &[u8]) -> Vec<&'a Record> {
        let Some(index) = self.indexes.get(&column) else {
            return self.records.get(value).into_iter().collect();
        };
        let entries = index.range((value.to_vec(), Vec::new())..);
        let entries = entries.take_while(|(found, _)| found == value);
        entries.filter_map(|(_, key)| self.records.get(key)).collect()
    }

    fn remove(&mut self, key: &[u8]) {
        let Some(old) = self.records.get(key) else { return };
        for (&column, index) in &mut self.indexes {
            index.remove_mut(&(old.cells[column].clone(), key.to_vec()));
        }
        self.records.remove_mut(key);
    }

    fn insert(&mut self, record: Record) {
        let key = record.cells[KEY].clone();
        self.remove(&key);
        for (&column, index) in &mut self.indexes {
            index.insert_mut((record.cells[column].clone(), key.clone()));
        }
        self.records.insert_mut(key, record);
    }
}

fn missing(table: &Layout) -> StoreError {
    StoreError::Failed(format!("the store in memory has no table {}", table.name))
}

fn cell_of<'a>(joined: &Joined<'a>, cell: Cell) -> &'a [u8] {
    &joined[cell.table].cells[cell.column]
}

impl MemoryTables {
    pub(in crate::store) fn create(&mut self, table: &Layout) {
        let leading = table.indexes.iter().filter_map(|index| index.first());
        let indexes = leading.map(|&column| (column, Index::default())).collect();
        self.0.insert_mut(table.name.clone(), Table { indexes, ..Table::default() });
    }

    pub(in crate::store) fn remove(&mut self, name: &str) {
        self.0.remove_mut(name);
    }

    pub(in crate::store) fn write(&mut self, change: TableChange) -> Result<(), StoreError> {
        let table = self.0.get_mut(&change.table.name).ok_or_else(|| missing(&change.table))?;
        let (column, values) = change.deleted;
        let deleted = values.iter().flat_map(|value| table.with(column, value));
        for key in deleted.map(|record| record.cells[KEY].clone()).collect::<Vec<_>>() {
            table.remove(&key);
        }
        change.records.into_iter().for_each(|record| table.insert(record));
        Ok(())
    }

    /// The records that pass the conditions, whose lists are sorted.
    fn matching(&self, select: &Select) -> Result<Vec<Joined<'_>>, StoreError> {
        let tables =
            select.tables.iter().map(|one| self.0.get(&one.name).ok_or_else(|| missing(one)));
        let tables = tables.collect::<Result<Vec<_>, _>>()?;
        let Some(first) = tables.first() else { return Ok(Vec::new()) };
        let by_index = select.conditions.iter().find_map(|(cell, test)| {
            let Test::AnyOf(values) = test else { return None };
            let has_index = cell.column == KEY || first.indexes.contains_key(&cell.column);
            let records = values.iter().flat_map(|value| first.with(cell.column, value));
            (cell.table == 0 && has_index).then(|| records.collect::<Vec<_>>())
        });
        let records = by_index.unwrap_or_else(|| first.records.values().collect());
        let mut all: Vec<Joined<'_>> = records.into_iter().map(|record| vec![record]).collect();
        for (index, table) in tables.iter().enumerate() {
            if index > 0 {
                let mut joined = Vec::new();
                for one in &all {
                    let others = table.with(OWNER, &one[0].cells[KEY]).into_iter();
                    joined.extend(others.map(|other| [&one[..], &[other]].concat()));
                }
                all = joined;
            }
            for (cell, test) in select.conditions.iter().filter(|(cell, _)| cell.table == index) {
                all.retain(|joined| test.passes(cell_of(joined, *cell)));
            }
        }
        Ok(all)
    }

    pub(in crate::store) fn select(
        &self,
        mut select: Select,
        mut sink: Sink,
    ) -> Result<(), StoreError> {
        for (_, test) in &mut select.conditions {
            if let Test::AnyOf(values) | Test::NoneOf(values) = test {
                values.sort_unstable();
                values.dedup();
            }
        }
        let all = self.matching(&select)?;
        let cells = |joined| select.cells.iter().map(|&cell| cell_of(joined, cell)).collect();
        let all = all.iter().map(|joined| Selected {
            cells: cells(joined),
            record: Some(joined[0]),
            count: 0,
        });
        let results = match &select.output {
            Output::Page(paging) => page(all.collect(), paging),
            Output::Cells => all.collect(),
            Output::Count => {
                vec![Selected { cells: Vec::new(), record: None, count: all.len() as u64 }]
            }
            Output::Groups { limit } => groups(all, *limit),
        };
        for Selected { cells, record, count } in &results {
            let data = record.map_or("", |record| &record.data);
            if !sink(Found { cells, data, count: *count }) {
                break;
            }
        }
        Ok(())
    }
}

struct Selected<'a> {
    cells: Vec<&'a [u8]>,
    record: Option<&'a Record>,
    count: u64,
}

fn page<'a>(mut all: Vec<Selected<'a>>, paging: &Paging) -> Vec<Selected<'a>> {
    let compare = |a: &[&[u8]], b: &[&[u8]]| {
        let order = a[..paging.ordered_by].cmp(&b[..paging.ordered_by]);
        if paging.is_descending { order.reverse() } else { order }
    };
    let after: Vec<_> = paging.after.iter().map(Vec::as_slice).collect();
    all.retain(|one| after.is_empty() || compare(&one.cells, &after).is_gt());
    all.sort_by(|a, b| compare(&a.cells, &b.cells));
    all.into_iter().skip(paging.offset).take(paging.limit).collect()
}

fn groups<'a>(all: impl Iterator<Item = Selected<'a>>, limit: usize) -> Vec<Selected<'a>> {
    let mut by_value = BTreeMap::new();
    for mut one in all {
        let value = one.cells.clone();
        one.cells.extend(one.record.take().map(|record| &*record.cells[KEY]));
        by_value.entry(value).or_insert(one).count += 1;
    }
    let mut groups: Vec<_> = by_value.into_values().collect();
    groups.sort_by_key(|group| std::cmp::Reverse(group.count));
    groups.truncate(limit);
    groups
}

impl Test {
    /// A list must be sorted.
    fn passes(&self, value: &[u8]) -> bool {
        let has = |values: &[Vec<u8>]| values.binary_search_by(|one| one[..].cmp(value)).is_ok();
        match self {
            Self::AnyOf(values) => has(values),
            Self::NoneOf(values) => !has(values),
            Self::AtLeast(least) => value >= &least[..],
            Self::Below(end) => value < &end[..],
        }
    }
}
