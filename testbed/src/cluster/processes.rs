//! Child processes that cannot outlive the testbed, with their ports, files and logs.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::{env, thread};

use anyhow::{Context, Result, bail};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use tempfile::TempDir;

use super::ports::Ports;
use crate::wait;

/// Leads the process group. Its input closes when the testbed dies, even by SIGKILL.
const WATCHDOG: &str = r#"trap '' HUP; read -r _; rm -rf -- "$1"; kill -KILL 0"#;
const LOG_TAIL: usize = 25;

/// A child has a copy of every socket until it runs its program, so no port is probed meanwhile.
pub(super) static STARTING: Mutex<()> = Mutex::new(());

/// All are in one process group, with whatever they start, and that is killed on drop.
#[derive(Debug)]
pub struct Processes {
    watchdog: Child,
    parts: BTreeMap<String, Part>,
    ports: Ports,
    logs: PathBuf,
    folder: TempDir,
}

#[derive(Debug)]
struct Part {
    command: Command,
    child: Child,
}

impl Processes {
    /// Logs go to `logs`, or else to a folder that is removed at the end.
    pub fn new(logs: Option<&Path>) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("ebbline-").tempdir()?;
        let logs = logs.unwrap_or(folder.path()).to_owned();
        fs::create_dir_all(&logs).with_context(|| format!("cannot make {}", logs.display()))?;
        let mut watchdog = Command::new("/bin/sh");
        watchdog.args(["-c", WATCHDOG, "watchdog"]).arg(folder.path()).process_group(0);
        let watchdog = spawn(watchdog.stdin(Stdio::piped()).stdout(Stdio::null()))?;
        Ok(Processes { watchdog, parts: BTreeMap::new(), ports: Ports::default(), logs, folder })
    }

    pub fn port(&mut self) -> Result<SocketAddr> {
        self.ports.take()
    }

    /// A path in the scratch folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        fs::write(&path, content)?;
        Ok(path)
    }

    /// Starts a process under a name that no running one has.
    pub fn start(&mut self, name: &str, mut command: Command) -> Result<()> {
        let log = File::options().create(true).append(true).open(self.log_path(name))?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = spawn(command.process_group(self.group().as_raw()))?;
        self.parts.insert(name.into(), Part { command, child });
        Ok(())
    }

    /// Kills it if it runs, and starts it as before.
    pub fn restart(&mut self, name: &str) -> Result<()> {
        self.kill(name)?;
        let part = self.part(name)?;
        part.child = spawn(&mut part.command)?;
        Ok(())
    }

    /// SIGKILL. Returns once it is gone.
    pub fn kill(&mut self, name: &str) -> Result<()> {
        let child = &mut self.part(name)?.child;
        child.kill()?;
        child.wait()?;
        Ok(())
    }

    pub fn pid(&mut self, name: &str) -> Result<u32> {
        Ok(self.part(name)?.child.id())
    }

    /// Signals a process of this group, be it a child or a child's.
    pub fn signal(&self, pid: u32, signal: Signal) -> Result<()> {
        let pid = Pid::from_raw(pid.try_into()?);
        if nix::unistd::getpgid(Some(pid)) != Ok(self.group()) {
            bail!("process {pid} is not one that the testbed started");
        }
        Ok(kill(pid, signal)?)
    }

    pub fn wait_for_exit(&mut self, name: &str) -> Result<ExitStatus> {
        wait::for_some(&format!("{name} to exit"), || self.exit_status(name))
    }

    pub fn exit_status(&mut self, name: &str) -> Result<Option<ExitStatus>> {
        Ok(self.part(name)?.child.try_wait()?)
    }

    /// Waits for `is_ready`, and fails with the log if the process ends first.
    pub fn wait_until(&mut self, name: &str, mut is_ready: impl FnMut() -> bool) -> Result<()> {
        let waited = wait::for_some(name, || match self.exit_status(name)? {
            Some(status) => bail!("{name} ended with {status}"),
            None => Ok(is_ready().then_some(())),
        });
        waited.map_err(|error| anyhow::anyhow!("{error}\n{}", self.log_tail(name)))
    }

    pub fn names(&self) -> Vec<String> {
        self.parts.keys().cloned().collect()
    }

    /// Its standard output and error so far.
    pub fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path(name)).unwrap_or_default()).into_owned()
    }

    pub fn log_tail(&self, name: &str) -> String {
        let log = self.log(name);
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_TAIL)..].join("\n")
    }

    fn log_path(&self, name: &str) -> PathBuf {
        self.logs.join(format!("{name}.log"))
    }

    fn part(&mut self, name: &str) -> Result<&mut Part> {
        self.parts.get_mut(name).with_context(|| format!("no process is named {name}"))
    }

    fn group(&self) -> Pid {
        Pid::from_raw(self.watchdog.id().cast_signed())
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        // The children's children are reaped here too: a container's first process may never do it.
        let _ = set_child_subreaper(true);
        let _ = killpg(self.group(), Signal::SIGKILL);
        for child in self.parts.values_mut().map(|part| &mut part.child) {
            let _ = child.wait();
        }
        let _ = self.watchdog.wait();
        while waitpid(Pid::from_raw(-self.group().as_raw()), None).is_ok() {}
        let _ = set_child_subreaper(false);
        if thread::panicking() {
            for name in self.parts.keys() {
                eprintln!("--- the end of {name}'s log\n{}", self.log_tail(name));
            }
        }
    }
}

fn spawn(command: &mut Command) -> Result<Child> {
    let _starting = STARTING.lock();
    command.spawn().with_context(|| format!("cannot start {}", command.get_program().display()))
}

/// A program beside this one, or else on PATH or in `/usr/sbin`.
pub fn find_program(name: &str) -> Result<PathBuf> {
    let own = env::current_exe()?;
    let mut beside = own.parent().unwrap_or(&own);
    // Cargo runs tests from `target/PROFILE/deps`.
    if beside.file_name() == Some(OsStr::new("deps")) {
        beside = beside.parent().unwrap_or(beside);
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = [beside.into()].into_iter().chain(env::split_paths(&path));
    let mut files = folders.chain(["/usr/sbin".into()]).map(|folder| folder.join(name));
    let found = files.find(|file| file.is_file()).with_context(|| {
        format!(
            "{name} is neither in {} nor on PATH: build it (cargo build --workspace) or install it",
            beside.display()
        )
    })?;
    Ok(std::path::absolute(found)?)
}

/// Whether the process exists and is not a zombie.
pub fn is_running(pid: u32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with('Z'))
}
