// Package metrics serves a daemon's or an agent's counters to Prometheus, and its health to whoever asks.
package metrics

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/ioncache"
)

const (
	patience = 5 * time.Second // for a health check, and for a request's header
	maxConns = 16              // they take the descriptors that a daemon has in reserve
)

// A Server is what --metrics starts. A nil one stands for none: it observes nothing and serves nothing.
type Server struct {
	registry *prometheus.Registry
	listener net.Listener
	http     http.Server
}

// Listen takes an address, unless it is empty. Without a host, that is on loopback.
func Listen(address string) (*Server, error) {
	if address == "" {
		return nil, nil
	}
	if strings.HasPrefix(address, ":") {
		address = "127.0.0.1" + address
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--metrics: %w", err)
	}
	s := &Server{registry: prometheus.NewRegistry(), listener: listener}
	s.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return s, nil
}

// Addr returns where the server listens, or "none".
func (s *Server) Addr() string {
	if s == nil {
		return "none"
	}
	return s.listener.Addr().String()
}

// Observer returns what fills the histograms NAME_duration_seconds and NAME_size_bytes.
func (s *Server) Observer(name, calls string) forward.Observer {
	if s == nil {
		return nil
	}
	histogram := func(suffix, help string, buckets []float64) *prometheus.HistogramVec {
		h := prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: "iofwd_" + name + suffix, Help: help, Buckets: buckets}, []string{"call"})
		s.registry.MustRegister(h)
		return h
	}
	durations := histogram("_duration_seconds", "How long "+calls+" take.", prometheus.ExponentialBuckets(16e-6, 4, 11))
	sizes := histogram("_size_bytes", "How much data "+calls+" move.", prometheus.ExponentialBuckets(256, 4, 9))
	return func(call string, bytes int, took time.Duration) {
		if durations.WithLabelValues(call).Observe(took.Seconds()); bytes > 0 {
			sizes.WithLabelValues(call).Observe(float64(bytes))
		}
	}
}

// A Sample takes one value. A name that ends in _total is a counter's, and any other a gauge's.
type Sample func(name, help string, value float64)

type collector func(Sample)

func (c collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	c(func(name, help string, value float64) {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("iofwd_"+name, help, nil, nil), kind, value)
	})
}

// Serve answers /metrics and /healthz in the background, until the process ends.
func (s *Server) Serve(collect func(Sample), health func(context.Context) error) {
	if s == nil {
		return
	}
	s.registry.MustRegister(collector(collect))
	paths := http.NewServeMux()
	paths.Handle("GET /metrics", promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{}))
	paths.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), patience)
		defer cancel()
		if err := health(ctx); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			fmt.Fprintln(w, "ok")
		}
	})
	s.http = http.Server{Handler: paths, ReadTimeout: patience, WriteTimeout: 3 * patience, MaxHeaderBytes: 16 << 10}
	s.http.SetKeepAlivesEnabled(false)
	go s.http.Serve(netutil.LimitListener(s.listener, maxConns)) //nolint:errcheck // it ends with the process
}

// Cache samples a cache, which may be nil or have no blocks.
func Cache(sample Sample, c *ioncache.Stats) {
	if c == nil || c.Blocks == 0 {
		return
	}
	blocks := func(name, help string, n int) { sample("cache_"+name+"_bytes", help, float64(int64(n)*c.BlockSize)) }
	blocks("size", "The size of the cache.", c.Blocks)
	blocks("used", "Blocks that hold anything.", c.Used)
	blocks("dirty", "Blocks that wait to be written back, which is what the watermarks govern.", c.Dirty)
	blocks("held", "Blocks that are dirty, on their way, or kept until they are stable.", c.Held)
	blocks("high_watermark", "Where writing back starts.", c.High)
	blocks("low_watermark", "Where it stops.", c.Low)
	count := func(name, help string, n uint64) { sample("cache_"+name+"_total", help, float64(n)) }
	count("hits", "Reads that waited for nothing.", c.Hits)
	count("misses", "Reads that waited for the level below.", c.Misses)
	count("prefetches", "Blocks fetched ahead of a reader.", c.Prefetches)
	count("prefetches_used", "Those that were then read.", c.PrefetchesUsed)
	count("prefetches_wasted", "Those that were dropped unread.", c.PrefetchesWasted)
	count("stalls", "Waits for a free block.", c.Stalls)
	count("written_back_bytes", "Bytes written to the level below.", c.WrittenBack)
	count("replayed_bytes", "Bytes sent again because an I/O node had lost them.", c.Replayed)
	count("fenced_bytes", "Bytes dropped because their writer's lease had expired.", c.Fenced)
	count("failures", "Write-backs and syncs that failed.", c.Failures)
}
