import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.ArrayList;
import java.util.Base64;
import java.util.List;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/**
 * Sends messages with Kafka's own producer: {@code java Produce.java BROKERS}. Each line of input is
 *
 * <pre>
 * message TOPIC KEY VALUE [NAME VALUE]...   adds a message; all but TOPIC are in base64
 * send CODEC plain|commit|abort             sends those added, alone or as a transaction
 * </pre>
 */
public class Produce {
    public static void main(String[] args) throws Exception {
        var input = new BufferedReader(new InputStreamReader(System.in, UTF_8));
        var messages = new ArrayList<ProducerRecord<byte[], byte[]>>();
        for (String line; (line = input.readLine()) != null; ) {
            String[] words = line.split(" ", -1);
            switch (words[0]) {
                case "message" -> messages.add(message(words));
                case "send" -> {
                    send(args[0], words[1], words[2], messages);
                    messages.clear();
                }
                default -> throw new IllegalArgumentException("unknown command " + words[0]);
            }
        }
    }

    static ProducerRecord<byte[], byte[]> message(String[] words) {
        var base64 = Base64.getDecoder();
        var message = new ProducerRecord<>(words[1], base64.decode(words[2]), base64.decode(words[3]));
        for (int i = 4; i < words.length; i += 2) {
            message.headers().add(new String(base64.decode(words[i]), UTF_8), base64.decode(words[i + 1]));
        }
        return message;
    }

    static void send(String brokers, String codec, String ending, List<ProducerRecord<byte[], byte[]>> messages)
            throws Exception {
        boolean transactional = !ending.equals("plain");
        var settings = new Properties();
        settings.put("bootstrap.servers", brokers);
        settings.put("compression.type", codec);
        if (transactional) {
            settings.put("transactional.id", UUID.randomUUID().toString());
        }
        try (var producer = new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer())) {
            if (transactional) {
                producer.initTransactions();
                producer.beginTransaction();
            }
            var results = new ArrayList<Future<RecordMetadata>>();
            messages.forEach(message -> results.add(producer.send(message)));
            // An abort would drop what is still buffered, and leave nothing aborted in the log.
            for (var result : results) {
                result.get();
            }
            switch (ending) {
                case "plain" -> {}
                case "commit" -> producer.commitTransaction();
                case "abort" -> producer.abortTransaction();
                default -> throw new IllegalArgumentException("unknown ending " + ending);
            }
        }
    }
}
