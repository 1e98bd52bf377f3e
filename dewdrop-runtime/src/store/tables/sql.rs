//! The statements on views' tables, for both SQL stores. Only the names of tables and columns are
//! written into them; every value is a parameter.

use super::{Cell, KEY, Layout, OWNER, Output, Paging, Select, Test};
use crate::store::Dialect;
use crate::store::sql::signed;

pub(in crate::store) enum Parameter<'a> {
    Bytes(&'a [u8]),
    /// An array on PostgreSQL. SQLite takes a JSON array of hexadecimal texts.
    List(&'a [Vec<u8>]),
    Number(i64),
}

/// A statement that is being written.
pub(in crate::store) struct Statement<'a> {
    dialect: Dialect,
    /// What comes before a table's name.
    schema: String,
    pub sql: String,
    pub parameters: Vec<Parameter<'a>>,
}

impl<'a> Statement<'a> {
    /// `schema` is quoted already.
    pub(in crate::store) fn new(dialect: Dialect, schema: Option<&str>) -> Self {
        let schema = schema.map(|schema| format!("{schema}.")).unwrap_or_default();
        Self { dialect, schema, sql: String::new(), parameters: Vec::new() }
    }

    fn bind(&mut self, parameter: Parameter<'a>) -> String {
        self.parameters.push(parameter);
        let sigil = if self.dialect == Dialect::Sqlite { '?' } else { '$' };
        format!("{sigil}{}", self.parameters.len())
    }

    /// The statements that make these tables and their indexes.
    pub(in crate::store) fn create(self, tables: &[std::sync::Arc<Layout>]) -> String {
        let bytes = if self.dialect == Dialect::Sqlite { "BLOB" } else { "bytea" };
        let mut sql = String::new();
        for table in tables {
            let name = format!("{}{}", self.schema, table.name);
            let columns: String =
                table.columns.iter().map(|column| format!("{column} {bytes} NOT NULL, ")).collect();
            let key = &table.columns[KEY];
            sql +=
                &format!("CREATE TABLE {name} ({columns}data text NOT NULL, PRIMARY KEY ({key}));");
            for (number, index) in table.indexes.iter().enumerate() {
                let columns: Vec<_> = index.iter().map(|&at| &*table.columns[at]).collect();
                let columns = columns.join(", ");
                // PostgreSQL picks a name that fits its limit.
                let own_name = match self.dialect {
                    Dialect::Sqlite => format!("{name}_index_{number}"),
                    Dialect::Postgres => String::new(),
                };
                sql += &format!("CREATE INDEX {own_name} ON {name} ({columns});");
            }
        }
        sql
    }

    pub(in crate::store) fn drop(self, names: &[String]) -> String {
        names.iter().map(|name| format!("DROP TABLE IF EXISTS {}{name};", self.schema)).collect()
    }

    /// Takes each column and then the text: one record's on SQLite, and arrays on PostgreSQL.
    pub(in crate::store) fn upsert(self, table: &Layout) -> String {
        self.upsert_where(table, 1, "true")
    }

    /// As [`Self::upsert`], with parameters from the number `first` on. PostgreSQL writes nothing
    /// unless `condition` holds.
    pub(in crate::store) fn upsert_where(
        self,
        table: &Layout,
        first: usize,
        condition: &str,
    ) -> String {
        let numbers = first..=first + table.columns.len();
        let list = |sigil| numbers.map(|at| format!("{sigil}{at}")).collect::<Vec<_>>().join(", ");
        let records = match self.dialect {
            Dialect::Sqlite => format!("VALUES ({})", list('?')),
            Dialect::Postgres => format!("SELECT * FROM unnest({}) WHERE {condition}", list('$')),
        };
        let others = table.columns[KEY + 1..].iter();
        let others: String = others.map(|name| format!("{name} = excluded.{name}, ")).collect();
        format!(
            "INSERT INTO {}{} {records} ON CONFLICT ({}) DO UPDATE SET {others}data = excluded.data",
            self.schema, table.name, table.columns[KEY]
        )
    }

    pub(in crate::store) fn delete(
        mut self,
        table: &Layout,
        (column, values): &'a (usize, Vec<Vec<u8>>),
    ) -> Self {
        let condition = self.any_of(&table.columns[*column], values);
        self.sql = format!("DELETE FROM {}{} WHERE {condition}", self.schema, table.name);
        self
    }

    fn any_of(&mut self, cell: &str, values: &'a [Vec<u8>]) -> String {
        // With one value, the index also gives the order of its next column.
        if let [only] = values {
            return format!("{cell} = {}", self.bind(Parameter::Bytes(only)));
        }
        self.in_list(cell, values)
    }

    fn in_list(&mut self, cell: &str, values: &'a [Vec<u8>]) -> String {
        let list = self.bind(Parameter::List(values));
        match self.dialect {
            Dialect::Sqlite => format!("{cell} IN (SELECT unhex(value) FROM json_each({list}))"),
            Dialect::Postgres => format!("{cell} = ANY ({list})"),
        }
    }

    /// A result's columns are its cells, and then its text or its count if it has one.
    pub(in crate::store) fn select(mut self, select: &'a Select) -> Self {
        let name =
            |Cell { table, column }| format!("t{table}.{}", select.tables[table].columns[column]);
        let key = name(Cell::of(KEY));
        let mut from = String::new();
        for (index, table) in select.tables.iter().enumerate() {
            let table = format!("{}{} t{index}", self.schema, table.name);
            from += &match index {
                0 => table,
                _ => format!(
                    " JOIN {table} ON {} = {key}",
                    name(Cell { table: index, column: OWNER })
                ),
            };
        }
        // Given `=`, PostgreSQL may walk another index that has the order, past any number of other
        // values' rows. With a list of one, the cell stays part of the order, and only its index fits.
        let leading =
            select.ordering_index().flatten().filter(|_| self.dialect == Dialect::Postgres);
        let mut conditions = vec!["true".to_owned()];
        for (cell, test) in &select.conditions {
            let is_leading = leading == Some(*cell);
            let cell = name(*cell);
            conditions.push(match test {
                Test::AnyOf(values) if is_leading => self.in_list(&cell, values),
                Test::AnyOf(values) => self.any_of(&cell, values),
                Test::NoneOf(values) => format!("NOT ({})", self.any_of(&cell, values)),
                Test::AtLeast(value) => format!("{cell} >= {}", self.bind(Parameter::Bytes(value))),
                Test::Below(value) => format!("{cell} < {}", self.bind(Parameter::Bytes(value))),
            });
        }
        let mut columns: Vec<_> = select.cells.iter().copied().map(name).collect();
        let rest = match &select.output {
            Output::Page(paging) => {
                let rest = self.paging(leading.map(name), &columns[..paging.ordered_by], paging);
                columns.push("t0.data".to_owned());
                rest
            }
            Output::Cells => String::new(),
            Output::Count => {
                columns.push("count(*)".to_owned());
                String::new()
            }
            Output::Groups { limit } => {
                columns.push(match self.dialect {
                    Dialect::Sqlite => format!("min({key})"),
                    // PostgreSQL has `min` for bytes only from version 18 on.
                    Dialect::Postgres => {
                        format!("decode(min(encode({key}, 'hex') COLLATE \"C\"), 'hex')")
                    }
                });
                columns.push("count(*)".to_owned());
                let limit = self.bind(Parameter::Number(signed(*limit)));
                format!("GROUP BY 1 ORDER BY 3 DESC, 1 LIMIT {limit}")
            }
        };
        let columns = columns.join(", ");
        self.sql =
            format!("SELECT {columns} FROM {from} WHERE {} {rest}", conditions.join(" AND "));
        self
    }

    /// What follows the conditions of a page that is ordered by `cells`. `leading` has one value.
    fn paging(&mut self, leading: Option<String>, cells: &[String], paging: &'a Paging) -> String {
        let (past, direction) = if paging.is_descending { ('<', " DESC") } else { ('>', "") };
        let mut sql = String::new();
        if !paging.after.is_empty() {
            let after: Vec<_> =
                paging.after.iter().map(|one| self.bind(Parameter::Bytes(one))).collect();
            sql = format!("AND ({}) {past} ({}) ", cells.join(", "), after.join(", "));
        }
        let order: Vec<_> =
            leading.iter().chain(cells).map(|cell| format!("{cell}{direction}")).collect();
        let limit = self.bind(Parameter::Number(signed(paging.limit)));
        let offset = self.bind(Parameter::Number(signed(paging.offset)));
        // SQLite prepares a statement again for each new value of a bare parameter after LIMIT.
        let limit = if self.dialect == Dialect::Sqlite { format!("{limit} + 0") } else { limit };
        format!("{sql}ORDER BY {} LIMIT {limit} OFFSET {offset}", order.join(", "))
    }
}

impl Select {
    /// Set if this is a page whose rows are neighbours in one index. It holds the cell that this index
    /// has before the ordering ones, if there is one.
    pub(in crate::store) fn ordering_index(&self) -> Option<Option<Cell>> {
        let Output::Page(paging) = &self.output else { return None };
        let order = &self.cells[..paging.ordered_by];
        let mut others = self.conditions.iter().filter(|(cell, _)| order.first() != Some(cell));
        let leading = match (others.next(), others.next()) {
            (None, _) => None,
            (Some((cell, Test::AnyOf(values))), None) if values.len() == 1 => Some(*cell),
            _ => return None,
        };
        let cells: Vec<_> = leading.iter().chain(order).collect();
        let table = cells.first()?.table;
        let columns: Vec<_> = cells.iter().map(|cell| cell.column).collect();
        let has_index = columns == [KEY] || self.tables[table].indexes.contains(&columns);
        (has_index && cells.iter().all(|cell| cell.table == table)).then_some(leading)
    }

    /// How many columns of a result are cells.
    pub(in crate::store) fn cell_count(&self) -> usize {
        self.cells.len() + usize::from(matches!(self.output, Output::Groups { .. }))
    }
}
