//! A made-up fleet of disks, whose daily readings have the shape of Backblaze's: 39 columns in about 195 bytes, with
//! integers written as `31.0` and the attributes that a maker does not report left empty.

use std::fmt::Write;

use chrono::NaiveDate;
use fastrand::Rng;

pub(super) const HEADER: &str = "date,serial_number,model,failure,vault_id,s1_read_error_rate,s2_throughput_performance,\
s3_spin_up_time,s4_start_stop_count,s5_reallocated_sector_count,s7_seek_error_rate,s8_seek_time_performance,\
s9_power_on_hours,s10_spin_retry_count,s12_power_cycle_count,s173_wear_leveling_count,s174_unexpected_power_loss_count,\
s183_sata_downshift_count,s187_reported_uncorrectable_errors,s188_command_timeout,s189_high_fly_writes,\
s190_airflow_temperature_cel,s191_g_sense_error_rate,s192_power_off_retract_count,s193_load_unload_cycle_count,\
s194_temperature_celsius,s195_hardware_ecc_recovered,s196_reallocated_event_count,s197_current_pending_sector,\
s198_offline_uncorrectable,s199_udma_crc_error_count,s200_multi_zone_error_rate,s220_disk_shift,s222_loaded_hours,\
s223_load_retry_count,s226_load_in_time,s240_head_flying_hours,s241_total_lbas_written,s242_total_lbas_read\n";

const FIRST_DAY: NaiveDate = NaiveDate::from_ymd_opt(2023, 4, 1).expect("a date");
const VAULTS: std::ops::Range<u32> = 1000..1200;
/// The expected failures a day. This does not depend on the fleet's size, so that a small fleet has something to rank.
const FAILURES_A_DAY: u32 = 12;
/// One reading in this many has no S.M.A.R.T. attributes.
const UNREAD: u32 = 500;

/// Each model's 34 attributes: `-` is empty, `H` the power-on hours, `T` the temperature, `0` zero, and any other hex
/// digit a number of that many digits.
const MODELS: [(&str, &str); 6] = [
    ("TOSHIBA MG07ACA14TA", "0041000H01-------112T-0000-85030--"),
    ("ST16000NM001G", "9-0109-H01---00-T-14T--0000----4bb"),
    ("ST12000NM0008", "9-0209-H02---00-T-34T8-0000----5cc"),
    ("ST4000DM000", "9-0209-H02--0000T015T--000-----5bc"),
    ("WDC WUH721816ALE6L4", "0232002H02--------33T-0000--------"),
    ("HGST HUH721212ALE604", "0232002H02--------44T-0000---1--cc"),
];

pub(super) struct Fleet {
    rng: Rng,
    disks: Vec<Disk>,
    days: u64,
    /// The day of the next reading.
    day: u64,
    /// The disk of the next reading.
    index: usize,
}

struct Disk {
    serial_number: String,
    model: usize,
    vault: u32,
    hours: u32,
    temperature: u32,
}

impl Disk {
    /// The disks of a vault are mostly of one model and one age.
    fn new(rng: &mut Rng, vault: u32, is_spare: bool) -> Self {
        let mut of_vault = Rng::with_seed(vault.into());
        let model = of_vault.usize(..MODELS.len());
        let hours = of_vault.u32(5_000..60_000);
        let temperature = of_vault.u32(22..38);
        let serial_number = (0..if model == 0 { 12 } else { 8 }).map(|_| rng.digit(36).to_ascii_uppercase()).collect();
        let hours = match is_spare {
            true => 0,
            false if rng.u32(..8) == 0 => rng.u32(..hours),
            false => hours + rng.u32(..200),
        };
        Self { serial_number, model, vault, hours, temperature: temperature + rng.u32(..9) }
    }
}

impl Fleet {
    pub(super) fn new(disks: u32, days: u32, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut disk = |_| {
            let vault = rng.u32(VAULTS);
            Disk::new(&mut rng, vault, false)
        };
        Self { disks: (0..disks).map(&mut disk).collect(), rng, days: days.into(), day: 0, index: 0 }
    }

    fn write_reading(&mut self, date: &str, text: &mut String) -> std::fmt::Result {
        let rng = &mut self.rng;
        let count = self.disks.len() as u32;
        let disk = &mut self.disks[self.index];
        // One vault in twenty fails far more often than the others.
        let has_failed = rng.u32(..2 * count) < FAILURES_A_DAY * if disk.vault % 20 == 7 { 21 } else { 1 };
        let (model, attributes) = MODELS[disk.model];
        write!(text, "{date},{},{model},{},{}", disk.serial_number, u8::from(has_failed), disk.vault)?;
        let is_read = rng.u32(..UNREAD) > 0;
        let temperature = disk.temperature + rng.u32(..3);
        for attribute in attributes.chars().map(|attribute| if is_read { attribute } else { '-' }) {
            match (attribute, attribute.to_digit(16)) {
                ('H', _) => write!(text, ",{}.0", disk.hours)?,
                ('T', _) => write!(text, ",{temperature}.0")?,
                ('0', _) => text.push_str(",0.0"),
                (_, Some(digits)) => write!(text, ",{}.0", rng.u64(10_u64.pow(digits - 1)..10_u64.pow(digits)))?,
                _ => text.push(','),
            }
        }
        disk.hours += 24;
        if has_failed {
            *disk = Disk::new(rng, disk.vault, true);
        }
        writeln!(text)
    }
}

/// Yields chunks of CSV rows, in the order of their days.
impl Iterator for Fleet {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        const CHUNK_ROWS: usize = 4000;
        let date =
            (self.day < self.days).then(|| format!("{}T00:00:00.000000", FIRST_DAY + chrono::Days::new(self.day)))?;
        let mut text = String::new();
        for _ in 0..CHUNK_ROWS.min(self.disks.len() - self.index) {
            self.write_reading(&date, &mut text).expect("a string takes any text");
            self.index += 1;
        }
        if self.index == self.disks.len() {
            self.day += 1;
            self.index = 0;
        }
        Some(text)
    }
}
