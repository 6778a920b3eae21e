//! Agreeing on class, options and TPDU size (6.5.4).

use std::time::Duration;

use super::wire::{CHECKSUM_LEN, Connect, Format, SIZE_UNIT, option};
use super::{Class, Need, Settings};

/// What the size parameter can say (13.3.4 b).
const LARGEST_SIZE: u16 = 8192;
const LARGEST_CLASS_0_SIZE: u16 = 2048;

/// What has been agreed. Until its CC comes, the initiator assumes what it proposed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Terms {
    pub(super) class: Class,
    pub(super) format: Format,
    pub(super) checksum: bool,
    /// Whether credit is given.
    pub(super) flow_control: bool,
    pub(super) expedited: bool,
    pub(super) tpdu_size: u16,
}

impl Terms {
    /// Reads the option bits that mean something in `class`.
    fn new(class: Class, options: u8, additional: u8, tpdu_size: u16) -> Self {
        let flow_control = match class {
            Class::Zero | Class::One => false,
            Class::Two => options & option::NO_FLOW_CONTROL == 0,
            Class::Three | Class::Four => true,
        };
        let format = match class {
            Class::Zero | Class::One => Format::Short,
            _ if flow_control && options & option::EXTENDED != 0 => Format::Extended,
            _ => Format::Normal,
        };
        let checksum = class == Class::Four && additional & option::NO_CHECKSUM == 0;
        let expedited =
            (flow_control || class == Class::One) && additional & option::EXPEDITED != 0;
        Self { class, format, checksum, flow_control, expedited, tpdu_size }
    }

    /// What the initiator asks for.
    pub(super) fn proposed(settings: &Settings) -> Self {
        let (options, additional) = acceptable_options(settings, |need| need == Need::Waived);
        Self::new(settings.preferred_class, options, additional, settings.tpdu_size())
    }

    /// Table 4: the responder keeps a proposed option or drops it, and adds none.
    pub(super) fn selected(settings: &Settings, request: &Connect<'_>, class: Class) -> Self {
        let (options, additional) = acceptable_options(settings, |need| need != Need::Required);
        let additional = additional & request.additional_options.unwrap_or(option::EXPEDITED);
        let ours = settings.tpdu_size();
        let size = match (request.preferred_size, request.size) {
            (Some(size), _) => size.min(whole_units(ours)),
            (None, Some(size)) => size.min(power_of_two(ours)),
            (None, None) if settings.connectionless => *Settings::TPDU_SIZE.start(),
            // RFC 1006, 5: a TPKT's worth, unless we ask for less.
            (None, None) if ours == *Settings::TPDU_SIZE.end() => ours,
            (None, None) => power_of_two(ours),
        };
        Self::new(class, options & request.options, additional, size)
    }

    /// What the responder chose, if tables 3 and 4 allow that choice.
    pub(super) fn confirmed(settings: &Settings, confirm: &Connect<'_>) -> Option<Self> {
        let (request, class) = (request(settings, 0), confirm.class);
        let proposed = request.additional_options.unwrap_or(0);
        let additional = confirm.additional_options.unwrap_or(proposed & option::EXPEDITED);
        let unstated = if settings.connectionless { None } else { request.size };
        let size = confirm.preferred_size.or(confirm.size).or(unstated);
        let size = size.unwrap_or(*Settings::TPDU_SIZE.start()).min(settings.tpdu_size());

        let terms = Self::new(class, confirm.options, additional, size);
        let (options, additional) = terms.option_bits();
        let asks_network = class == Class::One
            && confirm.additional_options.is_some_and(|bits| bits & option::NETWORK_SERVICES != 0);
        let is_valid = is_valid_response(&request, class)
            && (class == Class::Four || !settings.connectionless)
            && options & !request.options == 0
            && additional & !proposed == 0
            && !asks_network;
        is_valid.then_some(terms)
    }

    /// Whether DTs are numbered and acknowledged.
    pub(super) fn acknowledges(&self) -> bool {
        self.flow_control || self.class == Class::One
    }

    /// The data that one DT holds.
    pub(super) fn payload(&self) -> usize {
        let checksum = if self.checksum { CHECKSUM_LEN } else { 0 };
        usize::from(self.tpdu_size) - self.format.data_header_len() - checksum
    }

    fn option_bits(&self) -> (u8, u8) {
        (
            bit(option::EXTENDED, self.format == Format::Extended)
                | bit(option::NO_FLOW_CONTROL, self.class == Class::Two && !self.flow_control),
            bit(option::EXPEDITED, self.expedited)
                | bit(option::NO_CHECKSUM, self.class == Class::Four && !self.checksum),
        )
    }

    /// A CR or CC with these terms, apart from the size.
    pub(super) fn announce<'a>(&self, settings: &Settings, source: u16) -> Connect<'a> {
        let (options, additional) = self.option_bits();
        let is_class_4 = self.class == Class::Four;
        let inactivity = u32::try_from(settings.inactivity_time.as_millis()).unwrap_or(u32::MAX);
        Connect {
            options,
            additional_options: (self.class != Class::Zero).then_some(additional),
            ack_millis: is_class_4.then_some(round_up(settings.ack_delay, 1000)),
            inactivity_millis: is_class_4.then_some(inactivity),
            ..Connect::new(source, self.class)
        }
    }
}

/// Our CR, apart from its credit.
pub(super) fn request(settings: &Settings, source: u16) -> Connect<'_> {
    let terms = Terms::proposed(settings);
    let largest = if terms.class == Class::Zero { LARGEST_CLASS_0_SIZE } else { LARGEST_SIZE };
    let (size, preferred) =
        (power_of_two(terms.tpdu_size).min(largest), whole_units(terms.tpdu_size));
    // Some servers of class 0 close on a parameter of a later edition, so only a set size adds one.
    let is_plain = terms.class == Class::Zero && terms.tpdu_size == *Settings::TPDU_SIZE.end();
    let alternatives = settings.alternative_classes.iter();
    let reassignment = round_up(settings.reassignment_time, 1_000_000);
    Connect {
        alternatives: alternatives.fold(0, |set, class| set | 1 << class.number()),
        calling_tsap: Some(&settings.calling_tsap[..]).filter(|tsap| !tsap.is_empty()),
        called_tsap: Some(&settings.called_tsap[..]).filter(|tsap| !tsap.is_empty()),
        size: Some(size),
        preferred_size: (preferred > size && !is_plain).then_some(preferred),
        reassignment_secs: terms.class.resynchronises().then_some(reassignment),
        data: &settings.connect_data,
        ..terms.announce(settings, source)
    }
}

/// The highest class that we accept and that table 3 allows.
pub(super) fn select_class(settings: &Settings, request: &Connect<'_>) -> Option<Class> {
    settings.classes.iter().copied().filter(|&class| is_valid_response(request, class)).max()
}

pub(super) fn is_valid_response(request: &Connect<'_>, response: Class) -> bool {
    request.class.allows(response) || request.alternatives().any(|class| class.allows(response))
}

fn acceptable_options(settings: &Settings, can_go: impl Fn(Need) -> bool) -> (u8, u8) {
    (
        bit(option::EXTENDED, settings.extended_format)
            | bit(option::NO_FLOW_CONTROL, can_go(settings.flow_control)),
        bit(option::EXPEDITED, settings.expedited)
            | bit(option::NO_CHECKSUM, can_go(settings.checksum)),
    )
}

fn bit(bit: u8, is_set: bool) -> u8 {
    if is_set { bit } else { 0 }
}

fn power_of_two(size: u16) -> u16 {
    1 << size.min(LARGEST_SIZE).ilog2()
}

fn whole_units(size: u16) -> u16 {
    size - size % SIZE_UNIT
}

fn round_up(time: Duration, unit_micros: u128) -> u16 {
    u16::try_from(time.as_micros().div_ceil(unit_micros)).unwrap_or(u16::MAX)
}
