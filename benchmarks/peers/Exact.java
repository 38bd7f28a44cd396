// The exact product with Kafka Streams: each key's rows in a state store, and running sums.
//
//     java -cp JARS Exact.java BROKERS TOPIC_A TOPIC_B EVENTS
//
// It has two threads and its fastest store, which is in memory. It is spared what a real app would
// also do: a changelog, a repartition, transactions, and saving the sum.

import com.fasterxml.jackson.databind.*;
import java.nio.ByteBuffer;
import java.nio.file.*;
import java.util.*;
import java.util.concurrent.*;
import java.util.concurrent.atomic.*;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.*;
import org.apache.kafka.streams.processor.api.*;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.*;

public class Exact {
  public static class User { public String id; }
  public static class Event { public User user; public String item; public Double amount; }

  static final int MOST_COLUMNS = 128, CELL_BYTES = 10;
  static final ObjectMapper JSON =
      new ObjectMapper().disable(DeserializationFeature.FAIL_ON_UNKNOWN_PROPERTIES);
  // Twice a column's number, plus 1 for B.
  static final Map<String, Short> CODES = new ConcurrentHashMap<>();
  static final AtomicInteger COLUMNS = new AtomicInteger();
  static final List<double[][]> SUMS = new CopyOnWriteArrayList<>();
  static final AtomicLong STARTED = new AtomicLong();
  static CountDownLatch left;

  static class Join implements Processor<byte[], byte[], Void, Void> {
    final ObjectReader reader = JSON.readerFor(Event.class);
    final double[][] sums = new double[2 * MOST_COLUMNS][2 * MOST_COLUMNS];
    KeyValueStore<String, byte[]> rows;

    public void init(ProcessorContext<Void, Void> context) {
      rows = context.getStateStore("rows");
      SUMS.add(sums);
    }

    public void process(Record<byte[], byte[]> record) {
      if (STARTED.get() == 0) STARTED.compareAndSet(0, System.nanoTime());
      try {
        Event event = reader.readValue(record.value());
        if (event.user.id != null && event.amount != null) add(event);
      } catch (java.io.IOException error) {
        throw new IllegalStateException(error);
      }
      left.countDown();
    }

    void add(Event event) {
      short code = CODES.computeIfAbsent(event.item,
          name -> (short) (2 * COLUMNS.getAndIncrement() + (name.startsWith("product") ? 1 : 0)));
      byte[] row = Objects.requireNonNullElse(rows.get(event.user.id), new byte[0]);
      ByteBuffer cells = ByteBuffer.wrap(row);
      int own = row.length;
      for (int at = 0; at < row.length; at += CELL_BYTES) {
        short other = cells.getShort(at);
        if (other == code) own = at;
        if ((other + code) % 2 == 1) sums[code][other] += event.amount * cells.getDouble(at + 2);
      }
      cells = ByteBuffer.wrap(Arrays.copyOf(row, Math.max(row.length, own + CELL_BYTES)));
      cells.putShort(own, code).putDouble(own + 2, cells.getDouble(own + 2) + event.amount);
      rows.put(event.user.id, cells.array());
    }
  }

  public static void main(String[] given) throws Exception {
    int events = Integer.parseInt(given[3]);
    left = new CountDownLatch(events);
    System.setProperty("org.slf4j.simpleLogger.defaultLogLevel", "error");
    var bytes = Serdes.ByteArray();
    var store = Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore("rows"), Serdes.String(), bytes);
    Topology topology = new Topology()
        .addSource("in", bytes.deserializer(), bytes.deserializer(), given[1], given[2])
        .addProcessor("join", (ProcessorSupplier<byte[], byte[], Void, Void>) Join::new, "in")
        .addStateStore(store.withLoggingDisabled(), "join");
    Properties settings = new Properties();
    settings.putAll(Map.of("bootstrap.servers", given[0], "application.id", "exact-" + UUID.randomUUID(),
        "num.stream.threads", 2, "state.dir", Files.createTempDirectory("exact").toString()));
    new KafkaStreams(topology, settings).start();
    left.await();
    double rate = events * 1e9 / (System.nanoTime() - STARTED.get());
    List<Object> product = new ArrayList<>();
    for (double[][] sums : SUMS)
      CODES.forEach((a, i) -> CODES.forEach((b, j) -> {
        if (i % 2 == 0 && j % 2 == 1) product.add(List.of(a, b, sums[i][j] + sums[j][i]));
      }));
    String status = Files.readString(Path.of("/proc/self/status"));
    long peak = Long.parseLong(status.split("VmHWM:")[1].trim().split(" ")[0]);
    System.out.println(JSON.writeValueAsString(Map.of("rate", rate, "peak_kilobytes", peak, "product", product)));
    System.exit(0);
  }
}
