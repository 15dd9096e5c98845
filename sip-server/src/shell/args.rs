//! The command line.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::Parser;
use ebbline_cluster::ClusterKey;
use ebbline_link::TlsArgs;
use ebbline_link::control::ControllerArgs;
use ebbline_service::{LogArgs, SecretArgs};
use ebbline_sip::digest::Algorithm;
use humantime::parse_duration;
use ipnet::IpNet;
use sip_server::{Identity, Member, Settings};

/// A SIP B2BUA and registrar whose calls can move to another server.
///
/// With --controller it is a member of a cluster, and takes SIP only from that cluster's gateways.
/// Without, it runs alone and takes SIP from loopback and from --trust.
#[derive(Debug, Parser)]
#[command(name = "sip-server", version, after_help = EXAMPLES)]
pub struct Args {
    /// Where to take SIP over UDP
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:5070")]
    pub listen: SocketAddr,
    /// The SIP address that others see, if not the one bound
    #[arg(long, value_name = "IP:PORT")]
    advertise: Option<SocketAddr>,
    /// Alone: where calls to others than local users go. In a cluster: a SEG to use if none enrols
    #[arg(long, value_name = "IP:PORT")]
    next_hop: Option<SocketAddr>,
    /// Alone: a network or address whose SIP is trusted, besides loopback; repeatable
    #[arg(long, value_name = "CIDR", value_parser = network, value_delimiter = ',')]
    trust: Vec<IpNet>,
    /// Serve /metrics, /healthz, /readyz and, with the secret, /v1/calls here
    #[arg(long, value_name = "IP:PORT")]
    pub http: Option<SocketAddr>,
    /// Append a record of each call to this file: CSV if it ends in .csv, else JSON lines; "-" is standard output
    #[arg(long, value_name = "FILE")]
    pub records: Option<PathBuf>,
    /// How long a busy server lets messages gather, which saves CPU; 0s for the least delay
    #[arg(long, value_name = "TIME", default_value = "1ms", value_parser = ebbline_transport::pacer::parse_pause)]
    pub batch_wait: Duration,

    /// The SIP domain, which is the realm of password challenges
    #[arg(
        long,
        value_name = "NAME",
        default_value = "ebbline.test",
        help_heading = "Users and routes"
    )]
    domain: String,
    /// A TOML file of users, trunks and routes, read again whenever it changes
    #[arg(long, value_name = "FILE", help_heading = "Users and routes")]
    pub directory: Option<PathBuf>,
    /// A local user; repeatable
    #[arg(long, value_name = "NAME:PASSWORD", help_heading = "Users and routes")]
    pub user: Vec<ebbline_cluster::Secret>,
    /// A trunk for every number that has no other route; repeat it for failover
    #[arg(long, value_name = "HOST:PORT|URI", help_heading = "Users and routes")]
    pub trunk: Vec<String>,
    /// The digest algorithms to offer and accept, in order
    #[arg(long, value_name = "LIST", default_value = "md5,sha-256", value_delimiter = ',', value_parser = algorithm, help_heading = "Users and routes")]
    digest: Vec<Algorithm>,

    /// Refuse new calls with 503 while it has this many
    #[arg(long, value_name = "N", default_value_t = 2_000_000, help_heading = "Limits")]
    max_calls: u32,
    /// Refuse new calls with 503 past this many a second [default: when it falls behind]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_call_rate: Option<u32>,
    /// Cancel a call that rings this long with no news
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = positive, help_heading = "Limits")]
    ring_timeout: Duration,
    /// Try the next trunk when one has been silent this long
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = positive, help_heading = "Limits")]
    trunk_timeout: Duration,
    /// Send OPTIONS to both ends of a call without a session timer this often; 0s for never
    #[arg(long, value_name = "TIME", default_value = "30m", value_parser = parse_duration, help_heading = "Limits")]
    probe_after: Duration,
    /// End any call after this long
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = positive, help_heading = "Limits")]
    max_call_duration: Duration,

    #[command(flatten, next_help_heading = "Cluster")]
    pub controller: ControllerArgs,
    /// Its id in the API and in call records [default: the host's name and the SIP port]
    #[arg(long)]
    name: Option<String>,
    /// Where to take links from other servers [default: a free port on the SIP address]
    #[arg(long, value_name = "IP:PORT")]
    pub link_listen: Option<SocketAddr>,
    /// The link address that other servers see, if not the one bound
    #[arg(long, value_name = "IP:PORT")]
    link_advertise: Option<SocketAddr>,
    /// The machine it runs on; its standbys are put on others [default: the host's name]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// Its share of the load, relative to the other servers'
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=65_535))]
    weight: u32,
    /// After SIGTERM, exit at the latest after this long, handed over or not
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = parse_duration)]
    pub stop_timeout: Duration,
    #[command(flatten)]
    pub secret: SecretArgs,
    #[command(flatten)]
    pub tls: TlsArgs,
    #[command(flatten)]
    pub log: LogArgs,
}

const EXAMPLES: &str = "Examples:
  sip-server --listen 127.0.0.1:15060 --next-hop 127.0.0.1:15090
  EBBLINE_SECRET=... sip-server --controller 127.0.0.1:7400 --directory directory.toml";

fn network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .or(Err("write an address or a network, such as 192.0.2.0/24"))
}

fn algorithm(text: &str) -> Result<Algorithm, &'static str> {
    Algorithm::from_name(text.trim().as_bytes()).ok_or("use md5 or sha-256")
}

fn positive(text: &str) -> anyhow::Result<Duration> {
    Some(parse_duration(text)?).filter(|span| !span.is_zero()).context("it must be longer than 0s")
}

impl Args {
    pub fn is_member(&self) -> bool {
        !self.controller.controller.is_empty()
    }

    /// `sip` and, in a cluster, `link` are the addresses that have been bound.
    pub fn settings(
        &self,
        key: ClusterKey,
        sip: SocketAddr,
        link: Option<SocketAddr>,
    ) -> anyhow::Result<Settings> {
        let host_name = nix::unistd::gethostname()
            .context("cannot learn the host's name")?
            .to_string_lossy()
            .into_owned();
        let address = self.advertise.unwrap_or(sip);
        let identity = match link {
            Some(link) => {
                let host = self.host.clone().unwrap_or_else(|| host_name.clone());
                Identity::Member(Member {
                    link: self.link_advertise.unwrap_or(link),
                    host,
                    weight: self.weight,
                })
            }
            None if address.ip().is_unspecified() => {
                bail!("--listen {sip} is no address that peers can answer: add --advertise IP:PORT")
            }
            None => Identity::Alone { trusted: self.trust.clone() },
        };
        let name = self.name.clone().unwrap_or_else(|| format!("{host_name}-{}", sip.port()));
        let mut settings = Settings::new(name, key, address, identity);
        settings.domain.clone_from(&self.domain);
        settings.digests.clone_from(&self.digest);
        settings.next_hop = self.next_hop;
        (settings.max_calls, settings.max_call_rate) = (self.max_calls, self.max_call_rate);
        (settings.ring_timeout, settings.trunk_timeout) = (self.ring_timeout, self.trunk_timeout);
        settings.probe_after = Some(self.probe_after).filter(|idle| !idle.is_zero());
        settings.max_duration = self.max_call_duration;
        Ok(settings)
    }
}
