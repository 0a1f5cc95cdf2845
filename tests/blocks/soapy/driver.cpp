// A SoapySDR driver that plays a cf32 capture as awkwardly as real radios do: in short reads, with timeouts
// and an overflow. Like a USRP, it refuses to start several channels without a time. Its arguments:
//
//   file, channels   the capture, and its number of antennas
//   lose_at, lose    where samples are lost, and how many
//   silent           the loss is not reported as an overflow
//   untimed          there is no clock, and so no timestamps
//   epoch            the clock at the start, in nanoseconds
//   set_at           the sample at which the clock is put forward by a year
//   fail_at          the sample at which the stream breaks
//   log              a file that lists the calls which start and end things

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Errors.h>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.h>
#include <cstdio>
#include <cstring>
#include <stdexcept>
#include <unistd.h>

using SoapySDR::Kwargs;
using SoapySDR::Stream;

class Player : public SoapySDR::Device {
    static constexpr long long YEAR = 31536000000000000, NEVER = 1LL << 60;
    Kwargs arguments;
    std::FILE *file;
    std::vector<size_t> streamed;
    double rate = 0, frequency = 0, gain = 12;
    bool automatic = true, active = false;
    long long position = 0, start = 0, reads = 0;

    long long number(const char *name, long long otherwise = 0) const {
        return arguments.count(name) ? std::stoll(arguments.at(name)) : otherwise;
    }
    void note(const char *event) const {
        if (!arguments.count("log")) return;
        std::FILE *log = std::fopen(arguments.at("log").c_str(), "a");
        std::fprintf(log, "%s\n", event);
        std::fclose(log);
    }

public:
    explicit Player(const Kwargs &given) : arguments(given), file(std::fopen(given.at("file").c_str(), "rb")) {
        if (!file) throw std::runtime_error("no such capture");
    }
    ~Player() override { std::fclose(file), note("unmake"); }

    size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? number("channels", 1) : 0; }
    void setSampleRate(int, size_t, double wanted) override {
        if (wanted > 20e6) throw std::runtime_error("rate out of range");
        rate = 40e6 / int(40e6 / wanted + 0.5);  // it divides a master clock
    }
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int, size_t, double wanted, const Kwargs &) override { frequency = wanted; }
    double getFrequency(int, size_t) const override { return frequency; }
    bool hasGainMode(int, size_t) const override { return true; }
    void setGainMode(int, size_t, bool wanted) override { automatic = wanted; }
    void setGain(int, size_t, double wanted) override { gain = automatic ? gain : wanted < 50 ? wanted : 50; }
    double getGain(int, size_t) const override { return gain; }
    bool hasHardwareTime(const std::string &) const override { return !number("untimed"); }
    long long getHardwareTime(const std::string &) const override { return number("epoch"); }

    Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &channels,
                        const Kwargs &) override {
        if (direction != SOAPY_SDR_RX || format != "CF32") throw std::runtime_error("unknown stream");
        streamed = channels;
        return reinterpret_cast<Stream *>(this);
    }
    int activateStream(Stream *, int flags, long long time, size_t) override {
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        if (timed ? time <= number("epoch") : streamed.size() > 1 && !number("untimed"))
            throw std::runtime_error("the channels would not be aligned");
        start = timed ? time : number("epoch"), active = true;
        return note("activate"), 0;
    }
    int deactivateStream(Stream *, int, long long) override { return active = false, note("deactivate"), 0; }
    void closeStream(Stream *) override { note("close"); }

    int readStream(Stream *, void *const *buffers, size_t room, int &flags, long long &time, long timeout) override {
        flags = 0;
        if (!active || ++reads % 7 == 0) return SOAPY_SDR_TIMEOUT;
        if (position >= number("fail_at", NEVER)) return SOAPY_SDR_STREAM_ERROR;
        const long long lose_at = number("lose_at", NEVER), width = 8 * number("channels", 1);
        if (position == lose_at) {
            position += number("lose");
            if (!number("silent")) return SOAPY_SDR_OVERFLOW;
        }
        long long count = 1 + reads * 7919 % room;
        if (position < lose_at && lose_at < position + count) count = lose_at - position;
        std::vector<char> rows(count * width);
        std::fseek(file, position * width, SEEK_SET);
        count = std::fread(rows.data(), width, count, file);
        if (!count) return usleep(timeout), SOAPY_SDR_TIMEOUT;
        for (size_t channel = 0; channel < streamed.size(); channel++)
            for (long long row = 0; row < count; row++)
                std::memcpy(static_cast<char *>(buffers[channel]) + 8 * row, &rows[row * width + 8 * streamed[channel]], 8);
        flags = number("untimed") ? 0 : SOAPY_SDR_HAS_TIME;
        time = start + SoapySDR_ticksToTimeNs(position, rate) + (position >= number("set_at", NEVER) ? YEAR : 0);
        position += count;
        return count;
    }
};

static SoapySDR::KwargsList find(const Kwargs &arguments) { return {arguments}; }
static SoapySDR::Device *make(const Kwargs &arguments) { return new Player(arguments); }
static SoapySDR::Registry registry("player", &find, &make, SOAPY_SDR_ABI_VERSION);
