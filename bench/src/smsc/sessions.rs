//! The platforms' SMPP sessions, and the messages that wait for one to receive them.

use std::collections::{BTreeMap, VecDeque};

use tpgate_ota::smpp::{Pdu, command, status};

/// A session with this much unsent output is not read, and gets no further `deliver_sm`.
const MAX_OUTPUT: usize = 1 << 20;
const MAX_ACCOUNTS: usize = 256;
/// Of the `deliver_sm` bodies that wait, in all accounts.
const MAX_WAITING: usize = 64 << 20;
const MAX_SEQUENCE: u32 = 0x7FFF_FFFF;
const SYSTEM_ID: &[u8] = b"tpgate-bench\0";
/// `sc_interface_version`, which tells an SMPP 3.4 client that it may send optional parameters.
const VERSION_OPTION: &[u8] = &[0x02, 0x10, 0, 1, 0x34];

#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    session: usize,
    account: usize,
}

#[derive(Clone, Copy, Debug)]
struct Bind {
    account: usize,
    transmits: bool,
    receives: bool,
}

#[derive(Debug, Default)]
pub struct Session {
    /// The start of a PDU whose rest has yet to come.
    pub(super) input: Vec<u8>,
    /// The server removes what it has sent.
    pub output: Vec<u8>,
    /// The connection is to be closed once the output is sent.
    pub(super) is_closing: bool,
    bind: Option<Bind>,
    sequence: u32,
}

impl Session {
    pub fn takes_input(&self) -> bool {
        !self.is_closing && self.output.len() < MAX_OUTPUT
    }

    pub(super) fn is_bound(&self) -> bool {
        self.bind.is_some() && !self.is_closing
    }

    fn receives_for(&self, account: usize) -> bool {
        self.takes_input() && self.bind.is_some_and(|bind| bind.receives && bind.account == account)
    }

    fn deliver(&mut self, body: &[u8]) {
        self.sequence = self.sequence % MAX_SEQUENCE + 1;
        Pdu { command: command::DELIVER_SM, status: status::OK, sequence: self.sequence, body }
            .write(&mut self.output);
    }
}

/// The sessions with one `system_id` share their incoming messages.
#[derive(Debug)]
struct Account {
    system_id: Vec<u8>,
    waiting: VecDeque<Vec<u8>>,
}

#[derive(Debug, Default)]
pub(super) struct Sessions {
    /// By a number that is never given out twice.
    pub(super) open: BTreeMap<usize, Session>,
    accounts: Vec<Account>,
    waiting_bytes: usize,
}

impl Sessions {
    /// Accepts any `system_id` and password. Returns the response's body, or the status of a refusal.
    pub(super) fn bind(&mut self, id: usize, request: &Pdu<'_>) -> Result<Vec<u8>, u32> {
        let session = self.open.get_mut(&id).filter(|session| session.bind.is_none());
        let session = session.ok_or(status::ALREADY_BOUND)?;
        let fields: Vec<_> = request.body.splitn(4, |&byte| byte == 0).collect();
        let [system_id, _password, _system_type, [version, ..]] = fields[..] else {
            return Err(status::BIND_FAILED);
        };
        let account = match self.accounts.iter().position(|it| it.system_id == system_id) {
            Some(account) => account,
            None if self.accounts.len() == MAX_ACCOUNTS => return Err(status::BIND_FAILED),
            None => {
                self.accounts
                    .push(Account { system_id: system_id.into(), waiting: VecDeque::new() });
                self.accounts.len() - 1
            }
        };
        session.bind = Some(Bind {
            account,
            transmits: request.command != command::BIND_RECEIVER,
            receives: request.command != command::BIND_TRANSMITTER,
        });
        Ok([SYSTEM_ID, if *version >= 0x34 { VERSION_OPTION } else { &[] }].concat())
    }

    /// `None` unless the session is bound to submit messages.
    pub(super) fn origin(&self, session: usize) -> Option<Origin> {
        let bind = self.open.get(&session)?.bind.filter(|bind| bind.transmits)?;
        Some(Origin { session, account: bind.account })
    }

    /// Sends a `deliver_sm`, if possible on the session that it answers. Returns false if it is dropped.
    pub(super) fn deliver(&mut self, to: Origin, body: Vec<u8>) -> bool {
        let waiting = &mut self.accounts[to.account].waiting;
        match self.open.get_mut(&to.session) {
            Some(session) if waiting.is_empty() && session.receives_for(to.account) => {
                session.deliver(&body);
            }
            _ if self.waiting_bytes + body.len() > MAX_WAITING => return false,
            _ => {
                self.waiting_bytes += body.len();
                waiting.push_back(body);
            }
        }
        true
    }

    /// Gives the waiting messages to sessions that have room for them.
    pub(super) fn deliver_waiting(&mut self) {
        for session in self.open.values_mut() {
            while let Some(Bind { account, .. }) = session.bind
                && session.receives_for(account)
                && let Some(body) = self.accounts[account].waiting.pop_front()
            {
                self.waiting_bytes -= body.len();
                session.deliver(&body);
            }
        }
    }
}
