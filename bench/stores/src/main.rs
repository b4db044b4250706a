//! Synced appends to each embedded store, and to a plain file. Give it a folder on the disk to measure.

use std::{error::Error, fs::File, io::Write, path::Path, time::Instant};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;
/// Stores some values under consecutive keys from the given one, and returns once they are on the disk.
type Commit = Box<dyn FnMut(u64, &[&[u8]]) -> Result>;
type Open = fn(&Path) -> Result<Commit>;

const ROUNDS: usize = 5;

fn redb(folder: &Path) -> Result<Commit> {
    let database = redb::Database::create(folder.join("redb"))?;
    Ok(Box::new(move |first, values| {
        let transaction = database.begin_write()?;
        let mut table = transaction.open_table(redb::TableDefinition::<u64, &[u8]>::new("log"))?;
        (first..).zip(values).try_for_each(|(key, value)| table.insert(key, value).map(drop))?;
        drop(table);
        Ok(transaction.commit()?)
    }))
}

fn fjall(folder: &Path) -> Result<Commit> {
    let database = fjall::Database::builder(folder).open()?;
    let options = || fjall::KeyspaceCreateOptions::default().with_kv_separation(Some(Default::default()));
    let keyspace = database.keyspace("log", options)?;
    Ok(Box::new(move |first, values| {
        let mut batch = database.batch().durability(Some(fjall::PersistMode::SyncData));
        (first..).zip(values).for_each(|(key, value)| batch.insert(&keyspace, key.to_be_bytes(), *value));
        Ok(batch.commit()?)
    }))
}

fn sqlite(folder: &Path) -> Result<Commit> {
    let mut connection = rusqlite::Connection::open(folder.join("sqlite"))?;
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE log (value BLOB)")?;
    Ok(Box::new(move |_, values| {
        let transaction = connection.transaction()?;
        values.iter().try_for_each(|value| transaction.execute("INSERT INTO log VALUES (?)", [value]).map(drop))?;
        Ok(transaction.commit()?)
    }))
}

fn file(folder: &Path) -> Result<Commit> {
    let mut file = File::create(folder.join("log"))?;
    Ok(Box::new(move |_, values| {
        for value in values {
            file.write_all(&crc32fast::hash(value).to_le_bytes())?;
            file.write_all(value)?;
        }
        Ok(file.sync_data()?)
    }))
}

/// The median of the mean seconds of a commit.
fn measure(open: Open, folder: &Path, values: &[&[u8]], commits: u64) -> Result<f64> {
    let mut seconds = Vec::new();
    for _ in 0..ROUNDS {
        let scratch = tempfile::tempdir_in(folder)?;
        let mut commit = open(scratch.path())?;
        let began = Instant::now();
        (0..commits).try_for_each(|number| commit(number * values.len() as u64, values))?;
        seconds.push(began.elapsed().as_secs_f64() / commits as f64);
    }
    seconds.sort_by(f64::total_cmp);
    Ok(seconds[ROUNDS / 2])
}

fn main() -> Result {
    let folder = std::env::args_os().nth(1).ok_or("name a folder to write in")?;
    let bytes: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(8 << 20).collect();
    let batches: Vec<_> = bytes.chunks(1 << 20).collect();
    let records: Vec<_> = bytes.chunks(300).take(10).collect();
    let stores: [(&str, Open); 4] = [("redb", redb), ("fjall", fjall), ("SQLite", sqlite), ("plain file", file)];
    println!("{:12}{:>16}{:>16}", "", "8 of 1 MiB", "10 of 300 B");
    for (name, open) in stores {
        let rate = 8.0 / measure(open, folder.as_ref(), &batches, 64)?;
        println!("{name:12}{rate:10.0} MiB/s{:13.2} ms", 1000.0 * measure(open, folder.as_ref(), &records, 200)?);
    }
    Ok(())
}
