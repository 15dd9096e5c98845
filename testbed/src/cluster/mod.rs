//! A cluster of real processes on loopback.

mod api;
mod certificates;
mod ports;
mod processes;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
pub use api::{Api, Moved, Server, Status, Windows};
pub use certificates::{certificates, trusting};
use ebbline_cluster::Secret;
use ebbline_service::random_bytes;
pub use nix::sys::signal::Signal;
pub use processes::{Processes, find_program, is_running};

use crate::phone::UdpPhone;
use crate::{load, wait};

pub const DOMAIN: &str = "ebbline.test";
/// The names of the parts, for [`Processes`]. The gateways are `ceg` and `seg`.
pub const CONTROLLER: &str = "scaling-logic";
const FORECASTER: &str = "forecaster";

/// Command-line arguments from anything that can be displayed.
#[macro_export]
macro_rules! args {
    ($($argument:expr),* $(,)?) => { Vec::from([$($argument.to_string()),*]) };
}

// The flags of every command that starts a cluster. A doc comment would replace its description.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "The cluster's parts")]
pub struct PartArgs {
    /// A folder for the parts' logs [default: a temporary one]
    #[arg(long, global = true, value_name = "DIR")]
    pub logs: Option<PathBuf>,
    /// An argument for `scaling-logic serve`, as in --controller-arg=--suspect-after=2s. Repeatable
    #[arg(long, global = true, value_name = "ARG", allow_hyphen_values = true)]
    pub controller_arg: Vec<String>,
    /// An argument for each server. Repeatable
    #[arg(long, global = true, value_name = "ARG", allow_hyphen_values = true)]
    pub server_arg: Vec<String>,
    /// An argument for the CEG. Repeatable
    #[arg(long, global = true, value_name = "ARG", allow_hyphen_values = true)]
    pub ceg_arg: Vec<String>,
    /// An argument for the SEG. Repeatable
    #[arg(long, global = true, value_name = "ARG", allow_hyphen_values = true)]
    pub seg_arg: Vec<String>,
}

impl PartArgs {
    /// The default plan, with these.
    pub fn plan(&self) -> Plan {
        let PartArgs { logs, controller_arg, server_arg, ceg_arg, seg_arg } = self.clone();
        Plan {
            logs,
            controller_args: controller_arg,
            server_args: server_arg,
            ceg_args: ceg_arg,
            seg_args: seg_arg,
            ..Plan::default()
        }
    }
}

#[derive(Clone, Debug)]
pub struct Plan {
    /// How many the controller's process driver starts. With none it has no driver, and servers
    /// are added with [`Cluster::start_server`].
    pub servers: u32,
    pub replicas: u8,
    /// `HOST:PORT` or a URI.
    pub trunk: Option<String>,
    /// Each as `NAME:PASSWORD`.
    pub users: Vec<String>,
    pub domain: String,
    /// Starts a forecaster, and lets the controller follow it.
    pub autoscale: bool,
    pub controller_args: Vec<String>,
    pub server_args: Vec<String>,
    /// What the driver runs in place of `sip-server`.
    pub server_command: Option<PathBuf>,
    pub ceg_args: Vec<String>,
    pub seg_args: Vec<String>,
    /// Where the logs are kept after the end.
    pub logs: Option<PathBuf>,
}

impl Default for Plan {
    fn default() -> Self {
        Plan {
            servers: 3,
            replicas: 1,
            trunk: None,
            users: Vec::new(),
            domain: DOMAIN.into(),
            autoscale: false,
            controller_args: Vec::new(),
            server_args: Vec::new(),
            server_command: None,
            ceg_args: Vec::new(),
            seg_args: Vec::new(),
            logs: None,
        }
    }
}

/// Dropping it ends every process, the driver's servers included.
#[derive(Debug)]
pub struct Cluster {
    pub plan: Plan,
    /// The gateways' SIP addresses, on UDP and TCP.
    pub ceg: SocketAddr,
    pub seg: SocketAddr,
    /// Where members enrol.
    pub controller: SocketAddr,
    pub api: Api,
    pub processes: Processes,
    /// The gateways' names and HTTP addresses.
    monitors: Vec<(String, SocketAddr)>,
}

impl Cluster {
    /// Returns once calls can be made.
    pub fn start(plan: Plan) -> Result<Self> {
        let mut cluster = Cluster::prepare(plan)?;
        cluster.launch()?;
        Ok(cluster)
    }

    /// Chooses the addresses and the secret. Change the plan and [`Cluster::launch`] it, or start
    /// the parts one by one.
    pub fn prepare(plan: Plan) -> Result<Self> {
        let mut processes = Processes::new(plan.logs.as_deref())?;
        let secret = Secret::new(hex::encode(random_bytes::<16>()?));
        let api = Api::new(&format!("http://{}", processes.port()?), secret)?;
        let (ceg, seg, controller) = (processes.port()?, processes.port()?, processes.port()?);
        Ok(Cluster { plan, ceg, seg, controller, api, processes, monitors: Vec::new() })
    }

    pub fn launch(&mut self) -> Result<()> {
        self.start_controller()?;
        self.start_gateways(&args!["--controller", self.controller])?;
        self.wait_until_ready()
    }

    pub fn start_controller(&mut self) -> Result<()> {
        let api = self.api.url.trim_start_matches("http://");
        let mut args = args!["serve", "--listen", self.controller, "--api", api];
        args.extend(args!["--replicas", self.plan.replicas]);
        if !self.plan.controller_args.iter().any(|flag| flag.starts_with("--etcd")) {
            args.extend(args!["--state", self.processes.path("state").display()]);
        }
        if self.plan.servers == 0 {
            args.extend(args!["--driver", "none"]);
        } else {
            args.extend(args!["--driver", "process", "--servers", self.plan.servers]);
            let program = self.plan.server_command.clone();
            let program = program.map_or_else(|| find_program("sip-server"), Ok)?;
            args.extend(args!["--server-command", program.display()]);
            args.extend(self.server_args().iter().map(|flag| format!("--server-arg={flag}")));
        }
        if self.plan.autoscale {
            let address = self.processes.port()?;
            self.run(FORECASTER, FORECASTER, &args!["serve", "--listen", address])?;
            self.processes.wait_until(FORECASTER, || self.api.is_ready(address))?;
            args.extend(args!["--autoscale", "--forecaster", format!("http://{address}")]);
        }
        args.extend_from_slice(&self.plan.controller_args);
        self.run(CONTROLLER, CONTROLLER, &args)?;
        self.processes.wait_until(CONTROLLER, || self.api.status().is_ok())
    }

    /// `upstream` says where the servers are, as `--controller ADDR` does.
    pub fn start_gateways(&mut self, upstream: &[String]) -> Result<()> {
        self.start_gateway("ceg", self.ceg, &[upstream, &self.plan.ceg_args].concat())?;
        self.start_gateway("seg", self.seg, &[upstream, &self.plan.seg_args].concat())
    }

    /// `name` begins with `ceg` or `seg`.
    pub fn start_gateway(&mut self, name: &str, listen: SocketAddr, more: &[String]) -> Result<()> {
        let http = self.processes.port()?;
        self.monitors.push((name.into(), http));
        let program = name.get(..3).unwrap_or(name);
        self.run(name, program, &[&args!["--listen", listen, "--http", http], more].concat())
    }

    /// A server that the driver does not manage. `more` names its controller.
    pub fn start_server(&mut self, name: &str, more: &[String]) -> Result<()> {
        let mut args = [&args!["--name", name], &self.server_args(), more].concat();
        for flag in ["--listen", "--link-listen"] {
            if !more.iter().any(|given| given == flag) {
                args.extend(args![flag, self.processes.port()?]);
            }
        }
        self.run(name, "sip-server", &args)
    }

    /// Waits for the planned servers and for the gateways, also after a restart.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        if self.plan.servers > 0 && !self.plan.autoscale {
            let settled = self.api.settle(self.plan.servers as usize, &[]);
            let log = || self.processes.log_tail(CONTROLLER);
            settled.map_err(|error| anyhow::anyhow!("{error}\n{}", log()))?;
        }
        for (name, http) in &self.monitors {
            self.processes.wait_until(name, || self.api.is_ready(*http))?;
        }
        if self.plan.autoscale {
            wait::for_some("the servers", || Ok(self.api.status()?.settled.then_some(())))?;
        }
        Ok(())
    }

    /// A command that has the cluster's secret.
    pub fn command(&self, program: &str, args: &[String]) -> Result<Command> {
        let mut command = Command::new(find_program(program)?);
        command.args(args).env("EBBLINE_SECRET", self.api.token.expose());
        Ok(command)
    }

    /// Starts any program as a part of the cluster.
    pub fn run(&mut self, name: &str, program: &str, args: &[String]) -> Result<()> {
        let command = self.command(program, args)?;
        self.processes.start(name, command)
    }

    pub fn signal_server(&mut self, server: &Server, signal: Signal) -> Result<()> {
        let pid = server.pid.map_or_else(|| self.processes.pid(&server.id), Ok)?;
        self.processes.signal(pid, signal)
    }

    /// One of the plan's users, registered through the CEG.
    pub fn phone(&self, user: &str) -> Result<UdpPhone> {
        let mut users = self.plan.users.iter().filter_map(|entry| entry.split_once(':'));
        let (_, password) = users.find(|(name, _)| *name == user).context("no such user")?;
        let domain = &self.plan.domain;
        let phone = UdpPhone::start(|own| own.through(self.ceg).account(user, password, domain))?;
        load::register(&phone)?;
        Ok(phone)
    }

    /// A peer that calls in through the SEG.
    pub fn peer(&self) -> Result<UdpPhone> {
        Ok(UdpPhone::start(|own| own.through(self.seg))?)
    }

    /// What to dial for a user or a number.
    pub fn target(&self, user: &str) -> String {
        format!("{user}@{}", self.plan.domain)
    }

    pub fn server_args(&self) -> Vec<String> {
        let mut args = args!["--domain", self.plan.domain];
        args.extend(self.plan.trunk.iter().map(|trunk| format!("--trunk={trunk}")));
        args.extend(self.plan.users.iter().map(|user| format!("--user={user}")));
        args.extend_from_slice(&self.plan.server_args);
        args
    }
}
