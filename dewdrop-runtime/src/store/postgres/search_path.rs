//! Where a SQL read model's statements find its tables, and make new ones.
//!
//! A schema that the URL names comes before `public`. The default schema comes after the role's own
//! search path, where such tables have always been made, unless the role cannot make them there.

use tokio_postgres::types::Type;

use super::database::Database;
use super::statement::Statements;
use super::url::DEFAULT_SCHEMA;
use crate::store::StoreError;

/// The statement that sets the search path of one transaction.
pub(super) struct SearchPath(pub String);

/// The tables and views that are not Dewdrop's, as `c`, with their schemas as `n`.
const USERS_TABLES: &str = "pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
    AND c.relkind IN ('r', 'p', 'v', 'm') AND c.relname NOT LIKE 'dewdrop\\_%'";

impl SearchPath {
    pub(super) async fn of(database: &Database) -> Result<Self, StoreError> {
        let schema = &database.schema;
        if database.schema_name != DEFAULT_SCHEMA {
            return Ok(Self(format!("SET LOCAL search_path = {schema}, public")));
        }
        // The second case is a role that could create only there, and has since got more rights.
        let sql = format!(
            "SELECT (has_schema_privilege($1, 'CREATE') AND NOT coalesce(has_schema_privilege(current_schema(), 'CREATE'), false)) \
             OR (SELECT coalesce(bool_and(n.nspname = $1), false) FROM {USERS_TABLES} \
                 WHERE n.nspname = $1 OR n.nspname = ANY (current_schemas(false)))"
        );
        let rows = database.read(&sql, &[(&DEFAULT_SCHEMA, Type::TEXT)]).await?;
        let comes_first = rows.first().is_some_and(|row| row.try_get(0).unwrap_or(false));
        let own = "nullif(current_setting('search_path'), '')";
        let order =
            if comes_first { format!("'{schema}', {own}") } else { format!("{own}, '{schema}'") };
        Ok(Self(format!("SELECT set_config('search_path', concat_ws(', ', {order}), true)")))
    }
}

/// Fails if this transaction has made a table that hides one in or outside the default schema. The
/// model would go on from its checkpoint with no rows.
pub(super) async fn check_new_tables(on: &mut impl Statements) -> Result<(), StoreError> {
    if on.database().schema_name != DEFAULT_SCHEMA {
        return Ok(());
    }
    let sql = format!(
        "SELECT format('%I.%I', old_schema.nspname, old.relname), quote_ident(n.nspname) FROM {USERS_TABLES} \
         JOIN pg_type made ON made.oid = c.reltype \
         JOIN pg_class old ON old.relname = c.relname AND old.oid < c.oid AND old.relkind = c.relkind \
         JOIN pg_namespace old_schema ON old_schema.oid = old.relnamespace \
         WHERE made.xmin::text = (txid_current() % 4294967296)::text AND pg_table_is_visible(c.oid) \
         AND old_schema.nspname = ANY (current_schemas(false)) AND $1 IN (n.nspname, old_schema.nspname) \
         AND has_table_privilege(old.oid, 'INSERT') LIMIT 1"
    );
    let rows = on.run(&sql, &[(&DEFAULT_SCHEMA, Type::TEXT)]).await?;
    let Some(row) = rows.first() else { return Ok(()) };
    let name =
        |column| row.try_get::<_, String>(column).map_err(|cause| on.database().damaged(cause));
    let old = name(0)?;
    let schema = name(1)?;
    Err(StoreError::Refused(format!(
        "its set-up would make an empty table in the schema {schema}, which hides {old}; move that \
         with `ALTER TABLE {old} SET SCHEMA {schema}`, or name the schema in the model's SQL"
    )))
}
