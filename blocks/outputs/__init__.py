"""Sinks that send messages to an MQTT broker, or save their channel estimates."""

from typing import TYPE_CHECKING

from txsim._support.lazy import lazy_exports

if TYPE_CHECKING:
    from blocks.messages import MessageFields
    from blocks.outputs.estimates import EstimatesSink
    from blocks.outputs.mqtt import MqttSink

__all__, __getattr__ = lazy_exports(__name__)
