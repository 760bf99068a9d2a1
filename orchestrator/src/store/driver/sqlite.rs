//! SQLite. A statement runs on its caller's thread, since it takes less time than the way to another. Only commits
//! and long reads take that way.
//!
//! Transactions take turns on one connection, each as a savepoint. Those that stood in line together are committed
//! together, with one wait for the disk, and each returns only after that.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use rusqlite::{
    Connection, ErrorCode, OpenFlags,
    config::DbConfig,
    types::{ToSql, ValueRef},
};
use tokio::{
    sync::{self, OwnedMutexGuard, Semaphore, oneshot},
    task::{spawn_blocking, yield_now},
    time::{Instant, sleep, timeout},
};

use super::{ACQUIRE_TIMEOUT, Executor, Outcome, Query, Row, Value, waste::Waste};
use crate::store::{Error, Result, integrity::note_damage};

const READERS: usize = 8;
const CACHED_STATEMENTS: usize = 256;
/// For a lock that another process has, such as the `sqlite3` shell.
const BUSY_PATIENCE: Duration = Duration::from_secs(5);
const BUSY_PAUSE: Duration = Duration::from_millis(5);
/// A job's end wakes the dispatcher, which reads the queue in one turn and claims in the next.
const ROUNDS_BEFORE_COMMIT: usize = 2;
/// Of SQLite's own instructions: about a millisecond. A read that needs twice as many begins again on another thread.
const QUICK_READ: i32 = 20_000;

pub(in crate::store) struct Pool {
    path: PathBuf,
    writer: Arc<sync::Mutex<Writer>>,
    idle_readers: Mutex<Vec<Connection>>,
    readers: Arc<Semaphore>,
}

struct Writer {
    connection: Connection,
    is_lasting: bool,
    /// The transactions that have ended, and wait for the commit.
    waiting: Vec<oneshot::Sender<Result<()>>>,
}

/// One transaction's hold on the writer.
pub(in crate::store) struct Turn {
    writer: OwnedMutexGuard<Writer>,
    has_ended: bool,
}

/// Starts a commit when it is dropped, since the others wait for that also where its holder is cancelled.
struct Commit(Arc<sync::Mutex<Writer>>);

impl Pool {
    pub(super) fn open(path: &Path, may_create: bool, is_lasting: bool) -> Result<Self> {
        let connection = open_file(path, may_create)?;
        // FULL, because a commit is acknowledged and its sender then forgets it.
        let synchronous = if is_lasting { "FULL" } else { "OFF" };
        // It can be chosen only for a new file.
        let is_new = path.metadata().is_ok_and(|file| file.len() == 0);
        let vacuum = if is_lasting && is_new { "PRAGMA auto_vacuum = INCREMENTAL;" } else { "" };
        connection.execute_batch(&format!(
            "PRAGMA synchronous = {synchronous}; {vacuum} PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON;
             PRAGMA temp_store = MEMORY"
        ))?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, !is_lasting)?;
        connection.busy_timeout(Duration::ZERO)?;
        Ok(Self {
            path: path.to_owned(),
            writer: Arc::new(Writer { connection, is_lasting, waiting: Vec::new() }.into()),
            idle_readers: Mutex::default(),
            readers: Arc::new(Semaphore::new(READERS)),
        })
    }

    pub(super) async fn begin(&self) -> Result<Turn> {
        let mut writer = timeout(ACQUIRE_TIMEOUT, self.writer.clone().lock_owned()).await?;
        let began = Instant::now();
        while writer.connection.is_autocommit() {
            match writer.order("BEGIN IMMEDIATE") {
                Err(error) if is(&error, ErrorCode::DatabaseBusy) && began.elapsed() < BUSY_PATIENCE => {
                    sleep(BUSY_PAUSE).await;
                }
                result => result?,
            }
        }
        let mut turn = Turn { writer, has_ended: false };
        turn.writer.order("SAVEPOINT turn")?;
        Ok(turn)
    }

    pub(super) async fn read(&self, query: Query) -> Result<Outcome> {
        let permit = timeout(ACQUIRE_TIMEOUT, self.readers.clone().acquire_owned()).await?;
        let idle = || self.idle_readers.lock().unwrap_or_else(PoisonError::into_inner);
        let reader = idle().pop();
        let mut reader = reader.map_or_else(|| self.open_reader(), Ok)?;
        // The count goes on from one run of a statement to the next, so the first call may come at once.
        let mut is_second_call = false;
        reader.progress_handler(QUICK_READ, Some(move || std::mem::replace(&mut is_second_call, true)))?;
        let mut outcome = run(&reader, &query);
        if outcome.as_ref().is_err_and(|error| is(error, ErrorCode::OperationInterrupted)) {
            reader.progress_handler(0, None::<fn() -> bool>)?;
            let slowly = spawn_blocking(move || (run(&reader, &query), reader, permit));
            (outcome, reader, _) = slowly.await.map_err(|error| Error::Database(error.into()))?;
        }
        idle().push(reader);
        Ok(outcome?)
    }

    /// One step, for which other writers wait. Tells whether there is more to do.
    pub(super) async fn shrink(&self) -> Result<bool> {
        let writer = timeout(ACQUIRE_TIMEOUT, self.writer.clone().lock_owned()).await?;
        let Some(waste) = Waste::of(&writer.connection, &self.path)? else { return Ok(false) };
        let step = spawn_blocking(move || waste.reclaim(&writer.connection));
        Ok(step.await.map_err(|error| Error::Database(error.into()))??)
    }

    /// Leaves all that is committed in the one file.
    pub(super) async fn close(&self) {
        self.idle_readers.lock().unwrap_or_else(PoisonError::into_inner).clear();
        let writer = self.writer.lock().await;
        if writer.is_lasting {
            let _ = writer.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        }
    }

    fn open_reader(&self) -> Result<Connection> {
        let reader = open_file(&self.path, false)?;
        reader.execute_batch("PRAGMA query_only = ON")?;
        Ok(reader)
    }
}

impl Turn {
    /// After some errors SQLite rolls everything back, and would then commit each further statement by itself.
    pub(super) fn connection(&self) -> Result<&Connection> {
        Some(&self.writer.connection).filter(|connection| !connection.is_autocommit()).ok_or_else(rolled_back)
    }

    pub(super) async fn commit(mut self) -> Result<()> {
        self.writer.order("RELEASE turn")?;
        self.has_ended = true;
        let (sender, committed) = oneshot::channel();
        self.writer.waiting.push(sender);
        let commit = (self.writer.waiting.len() == 1).then(|| Commit(OwnedMutexGuard::mutex(&self.writer).clone()));
        drop(self);
        // Whoever is about to begin a transaction then has it in this commit.
        yield_now().await;
        drop(commit);
        committed.await.unwrap_or_else(|_| Err(rolled_back()))
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let writer = &mut *self.writer;
        if !self.has_ended
            && (writer.waiting.is_empty()
                || writer.order("ROLLBACK TO turn").and_then(|()| writer.order("RELEASE turn")).is_err())
        {
            let _ = writer.order("ROLLBACK");
            writer.waiting.clear();
        }
    }
}

impl Drop for Commit {
    fn drop(&mut self) {
        tokio::spawn(commit_all(self.0.clone()));
    }
}

impl Writer {
    fn order(&mut self, statement: &str) -> rusqlite::Result<()> {
        self.connection.prepare_cached(statement)?.execute([]).map(drop)
    }

    fn commit(&mut self) {
        let result = self.order("COMMIT").map_err(Error::from);
        self.conclude(&result);
    }

    fn conclude(&mut self, result: &Result<()>) {
        if !self.connection.is_autocommit() {
            let _ = self.order("ROLLBACK");
        }
        for waiter in self.waiting.drain(..) {
            let _ = waiter.send(result.as_ref().copied().map_err(|error| match error {
                Error::Full => Error::Full,
                other => Error::Database(other.to_string().into()),
            }));
        }
    }
}

/// It stands in line behind all who are waiting for their turn, and then behind those whom they have woken.
async fn commit_all(writer: Arc<sync::Mutex<Writer>>) {
    for _ in 0..ROUNDS_BEFORE_COMMIT {
        drop(writer.lock().await);
    }
    let mut writer = writer.lock_owned().await;
    if writer.waiting.is_empty() {
        return;
    }
    #[cfg(feature = "simulation")]
    if let Some(world) = crate::simulation::world() {
        let failure = |error: std::io::Error| Error::Database(error.into());
        let mut result = world.clone().use_disk().await.map_err(failure);
        if result.is_ok() {
            result = writer.order("COMMIT").map_err(Error::from).and(world.use_disk().await.map_err(failure));
        }
        return writer.conclude(&result);
    }
    if writer.is_lasting {
        spawn_blocking(move || writer.commit());
    } else {
        writer.commit();
    }
}

pub(in crate::store) fn open_file(path: &Path, may_create: bool) -> Result<Connection> {
    let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    flags.set(OpenFlags::SQLITE_OPEN_CREATE, may_create);
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_PATIENCE)?;
    // Otherwise a statement is planned anew whenever an argument might let it use a partial index.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    Ok(connection)
}

pub(super) fn run(connection: &Connection, query: &Query) -> rusqlite::Result<Outcome> {
    let mut statement = connection.prepare_cached(&query.text)?;
    for index in 1..=statement.parameter_count() {
        // To SQLite `$2` is only a name, and the first in the text has the index 1.
        let name = statement.parameter_name(index).unwrap_or_default();
        let number = name.strip_prefix('$').and_then(|number| number.parse::<usize>().ok());
        let argument: &dyn ToSql = match number.and_then(|number| query.arguments.get(number.checked_sub(1)?)) {
            Some(Value::Number(number)) => number,
            Some(Value::Text(text)) => text,
            Some(Value::Bytes(bytes)) => bytes,
            None => return Err(rusqlite::Error::InvalidParameterName(name.to_owned())),
        };
        statement.raw_bind_parameter(index, argument)?;
    }
    let (mut found, mut rows) = (statement.raw_query(), Vec::<Row>::new());
    while let Some(row) = found.next()? {
        let names_of_row = || row.as_ref().column_names().map(str::to_owned).collect();
        let names = rows.first().map_or_else(names_of_row, |first| first.names.clone());
        let values = (0..names.len()).map(|index| row.get_ref(index).map(value_of)).collect::<rusqlite::Result<_>>()?;
        rows.push(Row { names, values });
    }
    Ok(Outcome { rows, changed: connection.changes() })
}

impl Executor for &mut Connection {
    async fn run(self, query: Query, _: bool) -> Result<Outcome> {
        Ok(run(self, &query)?)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => note_damage(error.to_string()),
            _ => Self::Database(error.to_string().into()),
        }
    }
}

fn value_of(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Text(None),
        ValueRef::Integer(number) => number.into(),
        // A sum that has overflowed.
        ValueRef::Real(number) => (number as i64).into(),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into_owned().into(),
        ValueRef::Blob(bytes) => bytes.to_vec().into(),
    }
}

fn is(error: &rusqlite::Error, code: ErrorCode) -> bool {
    error.sqlite_error_code() == Some(code)
}

fn rolled_back() -> Error {
    Error::Database("the transaction was rolled back with one that failed".into())
}
